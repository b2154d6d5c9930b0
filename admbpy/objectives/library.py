"""Tell the code of admbpy and JAX, which is known by its name, from foreign code, which may change at any time."""

import operator
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from types import FunctionType, MethodType

import jax
from jax.extend import core
from jax.interpreters import ad

from admbpy.maths.equations import OWN_PRIMITIVES

JITTED: type = type(jax.jit(abs))  # the class of what jax.jit returns

_PACKAGES = {"admbpy", "jax", "jaxlib"}
# The modules whose functions and constants go into a program after the model has been traced.
_OUR_FORMULAS = ("admbpy.distributions.", "admbpy.maths.", "admbpy.solvers.", "admbpy.tape.")
_OUR_MACHINERY = ("admbpy.sparse.", "admbpy.objectives.")
_JAX_FORMULAS = {
    *("jax.numpy", "jax.numpy.linalg", "jax.lax", "jax.lax.linalg", "jax.nn", "jax.random"),
    *("jax.scipy.special", "jax.scipy.linalg"),
}
_ADDED_BY_PYTHON = {"__slotnames__", "__annotations__", "__annotations_cache__", "__annotate_func__"}  # to a class
_LOOP_WRAPPERS = "jax._src.lax.control_flow"  # where fori_loop wraps the body that it is given
_PRIMITIVES_KEPT = 1024  # more than JAX has
_JAX_PRIMITIVES: set[core.Primitive] = set()


def package_of(value: object) -> str:
    """Where a function, class or instance was defined. A name that ``functools.wraps`` has copied does not count."""
    if isinstance(value, FunctionType):
        module = value.__globals__.get("__name__")
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    return str(module).partition(".")[0]


def is_library(value: object) -> bool:
    """Whether admbpy or JAX defined it. What it holds may still be foreign."""
    return package_of(value) in _PACKAGES


@lru_cache(maxsize=_PRIMITIVES_KEPT)
def is_library_primitive(primitive: core.Primitive) -> bool:
    """Whether it is ours or one of JAX's modules holds it. Another's rules can be registered again under its name."""
    if primitive in OWN_PRIMITIVES:
        return True
    if primitive not in _JAX_PRIMITIVES:  # its module may have been loaded since the last look
        for name, module in list(sys.modules.items()):
            if name.startswith("jax._src."):
                values = list(vars(module).values())  # at once, as another thread may be importing it
                _JAX_PRIMITIVES.update(v for v in values if issubclass(type(v), core.Primitive))
    return primitive in _JAX_PRIMITIVES


def _functions_in(value: object) -> Iterator[FunctionType]:
    """The Python functions that a function, a method or one of JAX's wrappers runs."""
    if isinstance(value, FunctionType):
        yield value
        yield from _functions_in(getattr(value, "__wrapped__", None))
        if value.__qualname__.startswith("custom_jvp.defjvps"):
            for rule in closure_of(value)["jvps"]:
                yield from _functions_in(rule)
    elif isinstance(value, jax.custom_jvp | jax.custom_vjp):
        for part in ("fun", "jvp", "fwd", "bwd"):
            yield from _functions_in(getattr(value, part, None))
    elif isinstance(value, MethodType | classmethod | staticmethod):
        yield from _functions_in(value.__func__)
    elif isinstance(value, partial):
        yield from _functions_in(value.func)
    elif isinstance(value, JITTED):
        yield from _functions_in(getattr(value, "__wrapped__", None))


def closure_of(function: Callable[..., object]) -> dict:
    """What it closes over, by name."""
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


def _runs_users_code(value: object) -> bool:
    """Whether it runs a function that is neither the library's nor part of something installed."""

    def is_installed(function: FunctionType) -> bool:
        package = package_of(function)
        if package in sys.stdlib_module_names or package.startswith("namedtuple_"):
            return True
        return any(folder in function.__code__.co_filename for folder in ("site-packages", "dist-packages"))

    return any(not is_library(function) and not is_installed(function) for function in _functions_in(value))


class _Namespace:
    """The contents of a module, a class or a table of rules, as they were when first seen."""

    def __init__(self, live: Mapping, *, may_grow: bool) -> None:
        self._live = live
        self._may_grow = may_grow
        self._names = list(live)
        self.values = list(live.values())
        functions = [value for value in self.values if _is_our_function(value)]
        self._functions = [inner for function in functions for inner in _functions_in(function)]
        self._code = [function.__code__ for function in self._functions]  # which IPython's autoreload replaces

    def is_unchanged(self) -> bool:
        if list(map(_code_of, self._functions)) != self._code:
            return False
        with suppress(ValueError):  # from an array that was replaced by another
            if list(self._live.values()) == self.values:  # the usual case, and much the quickest test
                return True
        if not self._may_grow and self._live.keys() - self._names - _ADDED_BY_PYTHON:
            return False
        return all(map(operator.is_, map(self._live.get, self._names), self.values))


def _is_our_function(value: object) -> bool:
    return isinstance(value, FunctionType) and package_of(value) == "admbpy"


_code_of = operator.attrgetter("__code__")


class _Watch:
    """Notices a monkey-patch. Modules load when they are needed, so each is examined when it is first seen."""

    def __init__(self, prefixes: tuple[str, ...], names: Collection[str] = (), tables: Iterable[Mapping] = ()) -> None:
        self._prefixes = prefixes
        self._names = names
        self._modules: dict[str, list[_Namespace]] = {}
        self._n_loaded = 0
        self._rules = [_Namespace(table, may_grow=True) for table in tables]

    def is_intact(self) -> bool:
        if len(sys.modules) != self._n_loaded and not self._take_in_new_modules():
            return False
        return all(space.is_unchanged() for spaces in (self._rules, *self._modules.values()) for space in spaces)

    def _take_in_new_modules(self) -> bool:
        """False if one has been patched already."""
        loaded = dict(sys.modules)
        is_complete = True
        for name, module in loaded.items():
            if name in self._modules or not (name in self._names or name.startswith(self._prefixes)):
                continue
            if getattr(module.__spec__, "_initializing", False):  # as by another thread; it is examined next time
                is_complete = False
                continue
            spaces = [_Namespace(vars(module), may_grow=True)]
            for value in spaces[0].values:
                is_our_class = isinstance(value, type) and value.__module__ == name and name not in self._names
                if is_our_class or isinstance(value, jax.custom_jvp):
                    spaces.append(_Namespace(vars(value), may_grow=False))
            if any(_runs_users_code(value) for space in spaces for value in space.values):
                return False
            self._modules[name] = spaces
        self._n_loaded = len(loaded) if is_complete else 0
        return True


_FORMULAS = _Watch(_OUR_FORMULAS, _JAX_FORMULAS, (ad.primitive_jvps, ad.primitive_transposes))
_MACHINERY = _Watch(_OUR_MACHINERY)


def formulas_are_intact() -> bool:
    """False while a distribution's method, a mathematical function or a derivative rule is replaced by another."""
    return _FORMULAS.is_intact()


def is_intact() -> bool:
    """The same, and of the code that puts programs together too."""
    return formulas_are_intact() and _MACHINERY.is_intact()


def forget_foreign_traces() -> None:
    """Have JAX trace foreign functions afresh.

    It remembers the trace of each function given to ``scan``, ``cond``, ``jit`` and the like, with the values that its
    globals had then.
    """
    try:
        from jax._src import util
        from jax._src.interpreters.partial_eval import trace_to_jaxpr

        traced = {key[0]() for key in trace_to_jaxpr.cache_keys()}
        foreign = [function for function in traced if function is not None and _may_change(function)]
        caches = [cache for cache in list(util._caches) if hasattr(cache, "evict_weakref")] if foreign else []
    except (ImportError, AttributeError, TypeError):  # a JAX that keeps its traces in another way
        return
    for cache in caches:
        for function in foreign:
            with suppress(TypeError):  # a cache of lowered modules, which refuse to be compared with a function
                cache.evict_weakref(function)


def _may_change(function: object) -> bool:
    if isinstance(function, FunctionType) and is_library(function):
        return function.__globals__["__name__"].startswith(_LOOP_WRAPPERS)
    return _runs_users_code(function) or not (is_library(function) or isinstance(function, FunctionType))
