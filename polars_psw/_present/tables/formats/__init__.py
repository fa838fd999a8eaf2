"""A laid-out table in each format: text, HTML, Markdown, LaTeX and Word."""
