import momineq

project, author, release = "momineq", "The momineq developers", momineq.__version__
copyright = author
extensions = ["matplotlib.sphinxext.plot_directive", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "momineq"
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
plot_include_source, plot_formats = True, [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
