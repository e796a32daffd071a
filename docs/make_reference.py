"""Write reference.md from the docstrings. Run `make reference`."""

import inspect
import re
import textwrap
from pathlib import Path

import estimax as ex

HEADER = """# API reference

Generated from the docstrings by `make reference`. The examples assume `import estimax as ex`,
`jax`, `jax.numpy as jnp` and `numpy as np`, and show three decimals. Every result also has
`status`, `ok`, `check()` and `to_dataframe()`; see [conventions](conventions.md).
"""


def public_objects():
    """(dotted name, object) for the top level, then for each subpackage."""
    named = [(name, getattr(ex, name)) for name in ex.__all__]
    yield from ((name, item) for name, item in named if not inspect.ismodule(item))
    for prefix, module in ((name, item) for name, item in named if inspect.ismodule(item)):
        yield from ((f"{prefix}.{name}", getattr(module, name)) for name in module.__all__)


def signature(item):
    """Without annotations. Results have none, since users do not construct them."""
    if inspect.isclass(item):
        if hasattr(item, "check") or issubclass(item, tuple | int | Exception):
            return ""
        item = item.__init__
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def as_markdown(docstring):
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif re.match(r"(Args|Attributes|Returns):\n", paragraph):
            title, body = paragraph.split("\n", 1)
            body = re.sub(r"^(\w+): ", r"- `\1`: ", textwrap.dedent(body), flags=re.M)
            paragraph = f"{title}\n\n{body}"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def reference():
    parts, section = [HEADER], None
    for name, item in public_objects():
        if (module := f"ex.{name}".rpartition(".")[0]) != section:
            parts.append(f"## {(section := module)}\n")
        parts.append(f"### {name}\n\n`ex.{name}{signature(item)}`\n\n{as_markdown(item.__doc__)}\n")
        for member in (
            sorted(set(dir(item)) - {"check", "to_dataframe"}) if inspect.isclass(item) else ()
        ):
            method = inspect.getattr_static(item, member, None)
            ours = inspect.isfunction(method) and method.__module__.startswith("estimax")
            if ours and not member.startswith("_"):
                parts.append(f"`.{member}{signature(method)}`: {as_markdown(method.__doc__)}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    (Path(__file__).parent / "reference.md").write_text(reference())
