"""The words of brackets' labels in English, German, French and Spanish, as regular expressions.

Labels are in lower case and without accents by the time that these are applied.
"""

# Currencies and words that go with 1.000 for a thousand.
EUROPEAN = (
    r"€|eur(?:os?)?|kr\.?|dkk|nok|sek|r\$|brl|zł|pln|kc|czk|ft|huf|rp\.?|idr|₫|dm|ptas\.?|pesetas"
)
CONTINENTAL = r"bis|unter|uber|ab|mehr|weniger|moins|plus de|a|menos|mas|hasta|entre"
CURRENCY = (
    rf"{EUROPEAN}|(?:us|au?|ca?|nz|hk|s|mx|nt)? ?\$|[£¥₹₩₽₪₱₺₦฿₵₴৳]|r|rm|rs\.?|ksh|tk|fr\.?"
    r"|usd|gbp|cad|aud|nzd|chf|jpy|inr|zar|cny|rmb|krw|mxn|ngn|kes|php|pkr|rub|sgd|hkd|ils|try"
    r"|dollars?|dolares|pounds?|rupees?|rand|yen|yuan|won|pesos?|francs?|franken|naira"
)
# Each scale's power of ten.
SCALES = {
    **dict.fromkeys(["k", "thousand", "tsd", "tausend", "mil", "mille"], 3),
    **dict.fromkeys(["lakh", "lakhs", "lac", "lacs"], 5),
    **dict.fromkeys(
        ["m", "mn", "mio", "million", "millions", "millionen", "millon", "millones"], 6
    ),
    **dict.fromkeys(["cr", "crore", "crores"], 7),
    **dict.fromkeys(["bn", "billion", "mrd", "milliarden", "milliard", "milliards"], 9),
}
# Units that one column may not mix, since no label is converted.
UNITS = {
    "years": r"(?:years?|yrs?\.?)(?: old| of age)?|jahren?(?: alt)?|jahr|ans?|anos?",
    "months": r"months?|mos\.?|monaten?|monat|mois|mes(?:es)?",
    "weeks": r"weeks?|wks?\.?|wochen?|semaines?|semanas?",
    "days": r"days?|tagen?|tag|jours?|dias?",
    "hours": r"hours?|hrs?\.?|stunden?|heures?|horas?",
    "minutes": r"minutes?|mins?\.?|minuten|minutos",
    "miles": r"miles?",
    "kilometres": r"km|kilomet(?:er|re)s?",
    "acres": r"acres?",
    "hectares": r"ha|hectares?",
}
# Other words that say what is counted.
COUNTED = (
    r"%|per ?cent|(?:persons?|people) employed|employed (?:persons?|people)|employees?|workers?"
    r"|staff|ftes?|jobs|persons?|people|members?|children|pupils|students|inhabitants|residents"
    r"|(?:bed)?rooms?|beds|units|times|kg|(?:tatige )?personen|beschaftigten?|mitarbeiter"
    r"|einwohnern?|salaries?|personnes?|habitants|empleados|asalariados|ocupados|trabajadores"
    r"|personas(?: ocupadas)?|habitantes"
)
PERIOD = (
    r"(?:per|a|/|pro|im|par|al|por) ?(?:year|annum|month|week|day|hour|yr|mo|jahr|monat|an|mois"
    r"|ano|mes)|annually|yearly|monthly|weekly|p\.a\.|monatlich|jahrlich|mensuales|anuales"
)
UNDER = (
    r"(?:less|lower|fewer|smaller) than or equal to|equal to or (?:less|lower|fewer) than"
    r"|under|below|before"
    r"|(?:less|lower|fewer|smaller|younger) than|up to(?: and including)?|at most"
    r"|not? more than|not over|lt|le|(?:bis )?unter|bis(?: zu| einschlie(?:ss|ß)lich)?|hochstens"
    r"|(?:weniger|kleiner) als|kleiner(?: oder)? gleich|moins d[e']|jusqu'a|au plus"
    r"|inferieure?s?(?: ou egale?s?)? a|(?:menos|menor|inferior) o igual (?:a|de|que)"
    r"|igual o (?:menos|menor|inferior) (?:a|de|que)|menos de|menor(?:es)? (?:de|que|a)"
    r"|inferior a|hasta|<=?|≤"
)
OVER = (
    r"(?:more|greater|higher|larger) than or equal to|equal to or (?:more|greater|higher) than"
    r"|over|above|after"
    r"|(?:more|greater|higher|larger|older) than|at least|not? less than|from|gt|ge"
    r"|uber|ab|(?:mehr|gro(?:ss|ß)er) als|gro(?:ss|ß)er(?: oder)? gleich|mindestens|plus d[e']"
    r"|a partir de|au moins|superieure?s?(?: ou egale?s?)? a"
    r"|(?:mas|mayor|superior) o igual (?:a|de|que)|igual o (?:mas|mayor|superior) (?:a|de|que)"
    r"|mas de|mayor(?:es)? (?:de|que|a)|superior a|desde|>=?|≥"
)
FROM = r"von|de"
TO = r"-|to|through|thru|~|bis|a"
BETWEEN = r"between|zwischen|entre"
AND = r"and|und|et|y"
OR_LESS = (
    r"(?:or|and|&) (?:less|under|below|fewer|lower|younger|earlier)|(?:oder|und) (?:weniger|junger)"
    r"|(?:ou|et) moins|[oy] menos"
)
OR_MORE = (
    r"\+|plus|(?:or|and|&) (?:more|over|above|up|higher|greater|older|later)"
    r"|(?:und|oder) (?:mehr|alter|daruber)|(?:et|ou) plus|[oy] mas|en adelante"
)
NOTHING = (
    r"no (?:income|employees)|nil income|zero|kein (?:eigenes )?einkommen|aucun (?:revenu|salarie)"
    r"|sin (?:ingresos|asalariados)|no tienen? ingresos(?: de ningun tipo)?"
)
NO_ANSWER = (
    r"(?:do not|don'?t) know|not sure|refus|declined|no answer|not (?:applicable|asked|stated)"
    r"|prefer not|missing|inapplicable|^(?:dk|n/?a|iap|n\.?s\.?|n\.?c\.?)$|wei(?:ss|ß) nicht"
    r"|keine angabe|verweigert|ne sait pas|no sabe|no contesta"
)
LOSS = r"(?:net )?loss|negative income"
