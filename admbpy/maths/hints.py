"""What to tell a user whose model holds a solver that has failed, or a function that Laplace cannot differentiate."""

from collections.abc import Callable

from jax.extend import core

REVERSE_ONLY = (
    "Random effects need forward derivatives, which a jax.custom_vjp function lacks. For JAX's odeint, write "
    "ad.odeint, which is called in the same way. For a function of your own, write jax.custom_jvp."
)
_WHEN_NAN = {  # by the names of the functions in solvers/ that have rules for derivatives
    "_flat_solution": "ad.odeint gives NaN if the system is too stiff for mxstep, or its solution or rates explode.",
    "_root": "ad.find_root gives NaN if its function has the same sign at both limits, or no root between them.",
}


def reverse_only_equation(jaxpr: core.Jaxpr) -> core.JaxprEqn | None:
    """The first that is or holds a ``custom_vjp`` function."""
    return _first(jaxpr, lambda equation: equation.primitive.name.startswith("custom_vjp_call"))


def solver_hints(jaxpr: core.Jaxpr) -> str:
    """A sentence, after a space, for each kind of solver in the program."""

    def holds(name: str) -> bool:
        return _first(jaxpr, lambda equation: _function_with_rule(equation) == name) is not None

    return "".join(f" {hint}" for name, hint in _WHEN_NAN.items() if holds(name))


def _function_with_rule(equation: core.JaxprEqn) -> str | None:
    is_call = equation.primitive.name == "custom_jvp_call"
    return equation.params["call_jaxpr"].jaxpr.debug_info.func_name if is_call else None


def _first(jaxpr: core.Jaxpr, is_wanted: Callable[[core.JaxprEqn], bool]) -> core.JaxprEqn | None:
    for equation in jaxpr.eqns:
        if is_wanted(equation) or any(_first(inner, is_wanted) for inner in core.jaxprs_in_params(equation.params)):
            return equation
    return None
