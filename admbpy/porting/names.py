"""The Python names of a template's variables and functions."""

import keyword

SECTIONS = (
    *("globals_section", "top_of_main_section", "data_section", "initialization_section", "parameter_section"),
    *("preliminary_calcs_section", "between_phases_section", "procedure_section", "report_section", "final_section"),
)
_TAKEN = {*keyword.kwlist, *SECTIONS, "declare"}


def attribute(name: str) -> str:
    """The same name, unless Python or ``Template`` has a use for it. No two names give the same attribute."""
    if name.lstrip("v").startswith(("__", "_tpl")):
        return f"v{name}"
    return f"{name}_" if name.rstrip("_") in _TAKEN else name
