"""Sphinx settings. The pages are plain Markdown."""

project = "openmdao_atc"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "sphinx_book_theme"
html_title = project
