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
    r"%|per ?cent|employees?|workers?|persons?|people|children|rooms?|times|kg|beschaftigte"
    r"|mitarbeiter|personen|salaries?|personnes?|empleados|trabajadores|personas"
)
PERIOD = (
    r"(?:per|a|/|pro|im|par|al|por) ?(?:year|annum|month|week|day|hour|yr|mo|jahr|monat|an|mois"
    r"|ano|mes)|annually|yearly|monthly|weekly|p\.a\.|monatlich|jahrlich|mensuales|anuales"
)
UNDER = (
    r"under|below|(?:less|lower|fewer|younger) than|up to|at most|not? more than|not over|lt|le"
    r"|(?:bis )?unter|bis(?: zu)?|weniger als|moins d[e']|jusqu'a|menos de|menor(?:es)? de|hasta"
    r"|<=?|≤"
)
OVER = (
    r"over|above|(?:more|greater|higher|older) than|at least|not? less than|from|gt|ge|uber|ab"
    r"|mehr als|mindestens|plus d[e']|a partir de|au moins|mas de|mayor(?:es)? de|desde|>=?|≥"
)
FROM = r"von|de"
TO = r"-|to|through|thru|~|bis|a"
BETWEEN = r"between|zwischen|entre"
AND = r"and|und|et|y"
OR_LESS = (
    r"(?:or|and|&) (?:less|under|below|fewer|lower|younger)|(?:oder|und) (?:weniger|junger)"
    r"|(?:ou|et) moins|[oy] menos"
)
OR_MORE = (
    r"\+|plus|(?:or|and|&) (?:more|over|above|up|higher|greater|older)"
    r"|(?:und|oder) (?:mehr|alter|daruber)|(?:et|ou) plus|[oy] mas|en adelante"
)
NOTHING = r"no income|nil income|zero|kein einkommen|aucun revenu|sin ingresos"
LOSS = r"(?:net )?loss|negative income"
