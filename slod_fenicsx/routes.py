"""The routes that `Solver`, `Sweep` and `Network` choose among."""

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.surrogate import Surrogate
from slod_fenicsx.engines.direct import Compressed, Exact
from slod_fenicsx.engines.interpolated import Interpolated
from slod_fenicsx.engines.projected import Projected
from slod_fenicsx.engines.regional import Regional
from slod_fenicsx.engines.tiles import Tiles

#: Each runs where it costs no more than any later one. The last must take every problem.
ROUTES: list[type[Surrogate]] = [Interpolated, Projected, Tiles, Regional, Compressed, Exact]


def control_of(context: Context) -> Control:
    """Line up the routes that apply to a problem. Collective."""
    surrogates: list[Surrogate] = []
    for route in reversed(ROUTES):
        if route.applies(context):
            surrogates = [route(context, later=surrogates), *surrogates]
    return Control(context, surrogates)


def reason_for(control: Control, surrogate: Surrogate | None) -> str:
    """Say in one sentence why a surrogate answers, or why the direct route will."""
    context = control.context
    summary = (surrogate.summary if surrogate else None) or {}
    if "reason" in summary:
        return str(summary["reason"])
    if not context.considers_slod:
        if context.settings.patches == "whole":
            return "patches='whole' asked for the direct route."
        return f"SLOD does not support {context.obstacle}, so the direct route ran."
    return control.reason
