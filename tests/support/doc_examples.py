"""The fenced examples of the user docs, as steps."""

import re
import shlex


def user_docs(checkout):
    return [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]


def fenced_blocks(text):
    """The language and the code of each that names its language."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [(language.replace("bash", "sh"), code) for language, code in blocks if language]


def recorded_pages(path):
    """Each page's text by its name, from a release's `examples.md`."""
    _, *parts = re.split(r"^## (\S+\.md)\n", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def commands(script):
    """The words of each command. Knows as much of the shell as the docs use."""

    def unrolled(loop):
        return "\n".join(loop[3].replace(f"${loop[1]}", word) for word in loop[2].split())

    script = script.replace("\\\n", " ").replace(" && ", "\n")
    script = re.sub(r"for (\w+) in (.*?); do\n(.*?)\ndone", unrolled, script, flags=re.DOTALL)
    return [words for line in script.splitlines() if (words := shlex.split(line, comments=True))]
