"""Makes the sidebar from the tables of index.md. A page that no table lists goes under More."""

import re

SECTION = re.compile(r"^### (.*)\n((?:(?!#).*\n)*)", re.MULTILINE)
ROW = re.compile(r"^\| \[.*?\]\(([\w/-]+)\.md\)", re.MULTILINE)


def add_navigation(app, page, source):
    if page != "index":
        return
    sections = {title: ROW.findall(text) for title, text in SECTION.findall(source[0])}
    sections["More"] = sorted(app.env.found_docs.difference(["index"], *sections.values()))
    for title, pages in sections.items():
        if pages:
            lines = ["", "```{toctree}", ":hidden:", f":caption: {title}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def generated_pages(app, env, added, changed, removed):
    """These depend on more than their own files, so every build reads them again."""
    return ["index", "api"]


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("env-get-outdated", generated_pages)
    return {"parallel_read_safe": True}
