"""HTML pages from templates."""

from typing import Any

import jinja2


def rendered(package: str, template: str, **values: Any) -> bytes:
    """The template lies in that package's folder. All values are escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(**values).encode(errors="backslashreplace")
