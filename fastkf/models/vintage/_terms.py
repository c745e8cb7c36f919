"""The production function as loadings on the design's columns, and its parameters.

With z = log J, the linear part is

    β l + θ m + b_J z + b_S s + b_e e + controls,

or, when τ varies by year, with k = ρ z + (1 - ρ) s and ρ = α / (α + η),

    β l + θ m + (α + η) k + b_e[t] (e - k) + controls.

The search moves only the rates of embodied change and an angle φ, with ρ = (1 + tan φ) / 2; the
rest is solved for. The sum of squares is smooth through ρ = ±∞, so a search in ρ could run away.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkf._errors import InputError
from fastkf.models import Floats, Indices
from fastkf.models.vintage._design import Design
from fastkf.models.vintage._settings import Specification

_SYMBOLS = {"labor": "beta", "materials": "theta"}
_RESERVED = ("gamma", "alpha", "eta", "tau", "scale", "equipment", "structures", "energy")


@dataclass(frozen=True)
class Regressor:
    name: str
    source: str  # how an error refers to it
    column: int | None  # the fixed column whose rows an error shows
    loadings: Floats  # (strata, columns)
    per_rho: Floats | None = None


class Terms:
    """The target, the regressors and the instruments of one form of the equation.

    `pooled` gives the form with one γ, from which a richer search starts.
    """

    def __init__(self, design: Design, spec: Specification, *, pooled: bool = False) -> None:
        self._design, equation = design, spec.equation
        self.z = len(design.columns)  # log J; its derivatives follow
        self._base = {c.name: j for j, c in enumerate(design.columns) if c.kind == "base"}
        self._base["equipment"] = self.z
        self.gamma_by = None if pooled else equation.gamma_by
        self.gamma_group, self.gamma_labels = design.groups(self.gamma_by)
        self.gamma_names = family("gamma", self.gamma_labels)
        self.n_rates = len(self.gamma_labels)
        self.tau_by = equation.tau_by
        self.has_rho = self.tau_by is not None and "structures" in self._base

        target, inputs = self._inputs(spec)
        others = [*self._trends(spec), *self._named("control")]
        self.n_inputs = len(inputs)
        self.regressors = [*inputs, *others]
        self.names = [regressor.name for regressor in self.regressors]
        for name in self.names[self.n_inputs :]:
            taken = name.partition("[")[0] in (*_RESERVED, *_SYMBOLS.values(), "capital")
            if taken or self.names.count(name) > 1:
                raise InputError(f"The control {name!r} has a parameter's name; rename the column.")
        self._constant = np.stack([target, *(r.loadings for r in self.regressors)], axis=2)
        self.per_rho = np.zeros_like(self._constant)
        for j, regressor in enumerate(self.regressors, start=1):
            if regressor.per_rho is not None:
                self.per_rho[:, :, j] = regressor.per_rho

        self.instruments: list[Regressor] = []
        if equation.instruments:
            exogenous = [self._input(r) for r in equation.instruments.exogenous if r != "equipment"]
            self.instruments = [*others, *exogenous, *self._named("instrument")]
            self.n_included = len(others)
            needed = self.n_inputs + self.n_rates + self.has_rho
            if len(self.instruments) - len(others) < needed:
                raise InputError(
                    f"There are {needed} parameters to instrument, but only "
                    f"{len(self.instruments) - len(others)} instruments. Add some, declare inputs "
                    "exogenous, or fix elasticities at cost shares."
                )

    def loadings(self, x: Floats) -> Floats:
        """The target and the regressors at a point of the search."""
        return self._constant + _rho(x[-1]) * self.per_rho if self.has_rho else self._constant

    def rates_by_cell(self, x: Floats) -> Floats:
        return x[self.gamma_group[self._design.stratum]]

    def parameters(self, linear: Any, x: Any) -> dict[str, Any]:
        """The reported parameters. Arguments may be complex, with one column per direction."""
        b = dict(zip(self.names, linear, strict=True))
        gammas = self._design.equipment.to_gamma(x[: self.n_rates])
        params = dict(zip(self.gamma_names, gammas, strict=True))
        params |= {symbol: b[role] for role, symbol in _SYMBOLS.items() if role in b}
        capital = {"alpha": "equipment", "eta": "structures"}
        elasticities = {symbol: b[role] for symbol, role in capital.items() if role in b}
        if self.tau_by:
            total = b["capital"]
            rho = _rho(x[-1]) if self.has_rho else 1
            params["alpha"] = total * rho
            params |= {"eta": total * (1 - rho)} if self.has_rho else {}
            energy = [name for name in self.names[: self.n_inputs] if name.startswith("energy[")]
            params |= {name.replace("energy", "tau"): total / b[name] for name in energy}
        elif "energy" in b:
            # τ = (b_J + b_S + b_e) / b_e, and α = b_J τ / (τ - 1).
            stocks = sum(elasticities.values())
            total = stocks + b["energy"]
            params |= {symbol: own * total / stocks for symbol, own in elasticities.items()}
            params["tau"] = total / b["energy"]
        else:
            params |= elasticities
        params |= {"scale": b["scale"]} if "scale" in b else {}
        return params | {name: b[name] for name in self.names[self.n_inputs :]}

    def _inputs(self, spec: Specification) -> tuple[Floats, list[Regressor]]:
        target = self._unit("output")
        free = [r for r in ("labor", "materials") if r in self._base and r not in spec.shares]
        inputs = [self._input(role) for role in free]
        if self.tau_by:
            k = self._unit("structures" if self.has_rho else "equipment")
            per_rho = self._unit("equipment") - k
            inputs.append(Regressor("capital", "the log of capital", None, k, per_rho))
            year, years = self._design.groups("year")
            for j, name in enumerate(family("energy", years)):
                then = (year == j)[:, None]
                source = f"energy per unit of capital in {years[j]}"
                loadings = (self._unit("energy") - k) * then
                inputs.append(Regressor(name, source, None, loadings, -per_rho * then))
        else:
            roles = [r for r in ("equipment", "structures", "energy") if r in self._base]
            inputs += [self._input(role) for role in roles if role not in spec.shares]
        if spec.equation.cost_shares:
            index = self._unit("shares") + self._unit("equipment") * ("equipment" in spec.shares)
            if spec.equation.cost_shares.scale:
                inputs.append(Regressor("scale", "the share-weighted inputs", None, index))
            else:
                target -= index
        return target, inputs

    def _trends(self, spec: Specification) -> list[Regressor]:
        """Industry trends as regressors, if the design does not absorb them."""
        if "time" not in self._base:
            return []
        industry, labels = self._design.groups("industry")
        names, time = family("trend", labels), self._unit("time")
        trending = industries_with_trend(self._design)
        return [
            Regressor(names[j], f"the {names[j]}", None, time * (industry == j)[:, None])
            for j in trending[1 if "year" in spec.equation.effects else 0 :]
        ]

    def _input(self, role: str) -> Regressor:
        if role == "equipment":
            return Regressor(role, "the log of the equipment stock", None, self._unit(role))
        j = self._base[role]
        return Regressor(role, self._design.columns[j].source, j, self._unit(role))

    def _named(self, kind: str) -> list[Regressor]:
        columns = enumerate(self._design.columns)
        return [Regressor(c.name, c.source, j, self._unit(j)) for j, c in columns if c.kind == kind]

    def _unit(self, column: str | int) -> Floats:
        loadings = np.zeros((self._design.strata, self.z + 3))
        loadings[:, self._base[column] if isinstance(column, str) else column] = 1
        return loadings


def _rho(angle: Any) -> Any:
    return (1 + np.tan(angle)) / 2


def industries_with_trend(design: Design) -> Indices:
    """The industries that are seen in more than one year."""
    industry, _ = design.cells.groups("industry")
    later = (np.diff(industry) == 0) & (np.diff(design.cells.year) != 0)
    return np.unique(industry[1:][later])


def family(name: str, labels: list[Any]) -> list[str]:
    if labels == [None]:
        return [name]
    # A column of codes turns to floats once a value is missing.
    texts = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels]
    return [
        f"{name}[{text}]"
        for text in (texts if len(set(texts)) == len(texts) else map(repr, labels))
    ]
