"""`jaxrisk portfolio`."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..distortions import Distortion, ExpectedShortfall, MinMaxVar
from ..io.records import to_record
from ..numerics import ParameterError
from ..numerics.domains import NONNEGATIVE, domains
from ..portfolio import (
    Constraints,
    LeastRisk,
    MeanRisk,
    MostAcceptable,
    MostReturn,
    OptimalPortfolio,
    RiskParity,
    efficient_frontier,
    optimal_portfolio,
)
from .arguments import Parser, UsageError, number, number_in, positive, whole
from .reading import add_history_options, history_account, period, read_returns
from .report import Report
from .screen import Screen, cell, grid, table
from .specs import catalogue, distortion_spec

SUMMARY = "The best portfolio of the assets in a history, or their efficient frontier."
PLOT = "the weights, and the frontier if there is one"
CSV = "the weights, one row an asset, or one row a point of the frontier"
HELP = f"""\
examples:
  jaxrisk portfolio prices.csv
  jaxrisk portfolio prices.csv --distortion wang:0.5 --max-weight 0.3
  jaxrisk portfolio prices.csv --frontier 20 --plot frontier.png

Each row of the history is one equally likely scenario, so means and risks are
over one row's period. The weights sum to 1.

{catalogue(Distortion)}"""

_OBJECTIVES: dict[str, Any] = {
    "least-risk": LeastRisk,
    "most-return": MostReturn,
    "mean-risk": MeanRisk,
    "most-acceptable": MostAcceptable,
    "risk-parity": RiskParity,
}
_NEEDS = {"most-return": "risk_cap", "mean-risk": "risk_aversion"}
_LIMITS = {
    "lower": "min_weight",
    "upper": "max_weight",
    "leverage": "leverage",
    "target_return": "target_return",
}


def add_arguments(parser: Parser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add(
        "--distortion",
        type=distortion_spec,
        metavar="NAME:KEY=VALUE,...",
        help="default: es:tail=0.05; for most-acceptable a bare name, by default minmaxvar",
    )
    add("--objective", choices=_OBJECTIVES, metavar="NAME", help=", ".join(_OBJECTIVES))
    add("--risk-cap", type=number, metavar="R", help="the most return within this risk")
    add(
        "--risk-aversion",
        type=number_in(NONNEGATIVE),
        metavar="A",
        help="the greatest mean less this times the risk",
    )
    add("--frontier", type=whole(2, 1000), metavar="N", help="also find N efficient portfolios")
    add = parser.add_argument_group("constraints").add_argument
    add("--min-weight", type=number, metavar="W", help="default: 0; negative allows short sales")
    add("--max-weight", type=number, metavar="W", help="the most in any one asset")
    add("--leverage", type=positive, metavar="L", help="a cap on the sum of the absolute weights")
    add("--target-return", type=number, metavar="R", help="the least mean return")
    add_history_options(parser, complete=True)


def run(options: Namespace, screen: Screen) -> Report:
    """Solve for the weights."""
    name = _objective(options)
    objective = _OBJECTIVES[name](*([getattr(options, _NEEDS[name])] if name in _NEEDS else []))
    psi = _distortion(options, name)
    limits = {key: getattr(options, flag) for key, flag in _LIMITS.items()}
    limits = {key: value for key, value in limits.items() if value is not None}
    if limits and name == "risk-parity":
        raise UsageError("risk parity fixes the weights, so it takes no constraints")
    constraints = Constraints(**limits) if limits else None

    returns = read_returns(options, screen)
    if returns.isna().to_numpy().any():
        raise ParameterError("a portfolio needs every asset on every date; drop --no-complete")
    if returns.shape[1] == 1:
        screen.warn("the history has one asset, so there is nothing to choose")
    elif len(returns) <= returns.shape[1]:
        screen.warn("there are no more scenarios than assets, so the weights fit noise")
    screen.progress(f"solving for {returns.shape[1]} assets on {len(returns)} scenarios")
    best = optimal_portfolio(returns, psi, objective=objective, constraints=constraints)
    if not best.is_global:
        screen.warn("the distortion is not concave, so this is a local optimum and may not be best")
    frontier = None
    if options.frontier:
        screen.progress(f"tracing {options.frontier} points of the frontier")
        frontier = efficient_frontier(
            returns, psi, points=options.frontier, constraints=constraints
        )

    assets, account = [str(asset) for asset in returns], history_account(returns)
    weights, shares = np.asarray(best.weights), np.asarray(best.contributions)
    data = {
        "objective": name,
        "distortion": {"name": psi.__name__} if isinstance(psi, type) else to_record(psi),
        "weights": dict(zip(assets, weights, strict=True)),
        "contributions": dict(zip(assets, shares, strict=True)),
        **{key: getattr(best, key) for key in ("risk", "mean", "gap", "is_global", "converged")},
        "acceptability_index": best.index,
        "frontier": frontier and _points(frontier, assets),
        "scenarios": len(returns),
        **account,
    }
    measure = psi.__name__ if isinstance(psi, type) else repr(psi)
    heading = f"{name.capitalize()} portfolio under {measure}: {len(returns)} scenarios"
    rows: Any = [
        {"asset": asset, "weight": weight, "risk contribution": share}
        for asset, weight, share in zip(assets, weights, shares, strict=True)
    ]
    formats = {"weight": ".4f", "risk contribution": "#.4g"}
    if best.index is not None:  # at the index the risk is zero, and so is each share of it
        rows = [{key: row[key] for key in ("asset", "weight")} for row in rows]
    blocks: list[Any] = [heading + period(account), table(rows, formats), _verdict(best)]
    if frontier is not None:
        blocks.append(_frontier_table(data["frontier"]))
        rows = [
            {"risk": point["risk"], "mean": point["mean"]}
            | {f"weight {asset}": weight for asset, weight in point["weights"].items()}
            for point in data["frontier"]
        ]
    return Report(data, blocks, rows, lambda: _draw(best, frontier))


def _objective(options: Namespace) -> str:
    implied = [name for name, key in _NEEDS.items() if getattr(options, key) is not None]
    name = options.objective or (implied[0] if implied else "least-risk")
    for other, key in _NEEDS.items():
        flag = f"--{key.replace('_', '-')}"
        if other == name and other not in implied:
            raise UsageError(f"the objective {name} needs {flag}")
        if other != name and other in implied:
            raise UsageError(f"{flag} belongs to the objective {other}, not to {name}")
    return name


def _distortion(options: Namespace, objective: str) -> Any:
    spec = options.distortion
    if objective != "most-acceptable":
        return spec.build() if spec else ExpectedShortfall(tail=0.05)
    if spec and (spec.values or len(domains(spec.kind)) != 1):
        raise UsageError(
            "most-acceptable finds the stress itself; name a distortion that has one parameter, "
            "such as minmaxvar, and give no value"
        )
    if options.frontier:
        raise UsageError("a frontier needs one distortion, and most-acceptable takes a family")
    return spec.kind if spec else MinMaxVar


def _points(frontier: OptimalPortfolio, assets: list[str]) -> list[dict[str, Any]]:
    columns = map(np.asarray, (frontier.risk, frontier.mean, frontier.weights))
    return [
        {"risk": risk, "mean": mean, "weights": dict(zip(assets, weights, strict=True))}
        for risk, mean, weights in zip(*columns, strict=True)
    ]


def _verdict(best: OptimalPortfolio) -> str:
    figures = f"Risk {cell(best.risk)}, mean {cell(best.mean)}"
    if best.index is not None:
        figures = f"Acceptability index {cell(best.index)}, mean {cell(best.mean)}"
    proof = f"optimal to within {cell(best.gap, '.1e')}" if best.is_global else "a local optimum"
    return f"{figures}; {proof}."


def _frontier_table(points: list[dict[str, Any]]) -> Any:
    held = [a for a in points[0]["weights"] if any(abs(p["weights"][a]) >= 5e-4 for p in points)]
    lines = [
        [cell(p["risk"], "#.4g"), cell(p["mean"], "#.4g")]
        + [cell(p["weights"][asset], ".3f") for asset in held]
        for p in points
    ]
    return grid(["risk", "mean", *held], lines, labelled=False)


def _draw(best: OptimalPortfolio, frontier: OptimalPortfolio | None) -> Any:
    from .. import plot
    from ..plot.canvas import new_axes

    if frontier is None:
        return plot.weights(best, ax=new_axes(detached=True)[0])
    left, right = new_axes(2, detached=True)
    plot.frontier(best, ax=plot.frontier(frontier, ax=left))
    return plot.weights(frontier, ax=right)
