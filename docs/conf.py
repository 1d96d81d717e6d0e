import scfactor

project = "scfactor"
author = "The scfactor developers"
copyright = f"2026, {author}"
release = scfactor.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "literal"
html_theme = "furo"

autodoc_typehints = "none"
autodoc_preserve_defaults = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Returns", "notes_style")]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"  # progress bars, which appear while kernels compile
