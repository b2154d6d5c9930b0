"""Every kind of declaration that a translation may make, by the section that it stands in."""

from typing import Literal, NamedTuple


class Kind(NamedTuple):
    role: Literal["data", "variable", "parameter", "sdreport", "objective", "prior"]
    rank: int = 0
    holds: Literal["real", "int", "text", "line", "table"] = "real"
    is_bounded: bool = False
    own_axes: int = 0  # the leading axes along which each part has bounds and a phase of its own
    is_centred: bool = False  # a dev vector
    is_random: bool = False
    is_profiled: bool = False


_REAL = {"number": 0, "vector": 1, "matrix": 2} | {f"{rank}darray": rank for rank in range(3, 8)}
_WHOLE = {"int": 0, "ivector": 1, "imatrix": 2, "3iarray": 3, "4iarray": 4}
_VARIABLES = {name: Kind("variable", rank) for name, rank in _REAL.items()}
_PLAIN = (
    _VARIABLES
    | {name: Kind("variable", rank, "int") for name, rank in _WHOLE.items()}
    | {"adstring": Kind("variable", 0, "text"), "adstring_array": Kind("variable", 1, "text")}
)

IN_DATA: dict[str, Kind] = (
    _PLAIN
    | {f"init_{name}": kind._replace(role="data") for name, kind in _PLAIN.items()}
    | {"init_line_adstring": Kind("data", 0, "line"), "init_table": Kind("data", 2, "table")}
)

_PARTS = {"number_vector": (1, 1), "vector_vector": (2, 1), "matrix_vector": (3, 1), "number_matrix": (2, 2)}
IN_PARAMETERS: dict[str, Kind] = (
    _PLAIN
    | {f"init_{name}": Kind("parameter", rank) for name, rank in _REAL.items()}
    | {f"init_bounded_{name}": Kind("parameter", rank, is_bounded=True) for name, rank in _REAL.items()}
    | {f"init_{name}": Kind("parameter", rank, own_axes=axes) for name, (rank, axes) in _PARTS.items()}
    | {
        f"init_bounded_{name}": Kind("parameter", rank, is_bounded=True, own_axes=axes)
        for name, (rank, axes) in _PARTS.items()
    }
    | {f"sdreport_{name}": Kind("sdreport", _REAL[name]) for name in ("number", "vector", "matrix")}
    | {f"random_effects_{name}": Kind("parameter", _REAL[name], is_random=True) for name in ("vector", "matrix")}
    | {
        "init_bounded_dev_vector": Kind("parameter", 1, is_bounded=True, is_centred=True),
        "likeprof_number": Kind("sdreport", is_profiled=True),
        "objective_function_value": Kind("objective"),
        "normal_prior": Kind("prior"),
    }
)

# C++'s own types, for globals and `!!CLASS` lines. Their arguments are a constructor's.
IN_CPP: dict[str, Kind] = (
    {name: Kind("variable") for name in ("double", "float", "dvariable")}
    | {name: Kind("variable", holds="int") for name in ("int", "long", "bool")}
    | {name: Kind("variable", 1) for name in ("dvector", "dvar_vector")}
    | {name: Kind("variable", 2) for name in ("dmatrix", "dvar_matrix")}
    | {f"{start}{rank}_array": Kind("variable", rank) for start in ("d", "dvar") for rank in range(3, 8)}
    | {f"i{rank}_array": Kind("variable", rank, "int") for rank in range(3, 6)}
    | {name: _PLAIN[name] for name in ("ivector", "imatrix", "adstring", "adstring_array")}
)
OBJECTS = ("ofstream", "ifstream", "cifstream", "random_number_generator")

KINDS = frozenset({*IN_DATA, *IN_PARAMETERS, *IN_CPP, *OBJECTS})
