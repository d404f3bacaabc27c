"""Bring the run that an earlier release stored up to today's layout, so that it goes on where it stopped."""

from contextlib import suppress
from typing import Any

import torch

Tree = dict[str, Any]


def migrated(run: Tree) -> Tree:
    """Rewrite a stored run. A method's state that cannot be rewritten is left, and the run then starts warm."""
    if not isinstance(run, dict):
        raise TypeError("a solution with no run")
    run = run | {name: _answer(run[name]) for name in ("best", "last") if "bounds" in (run.get(name) or ())}
    state, rewrite = run.get("state"), STATES.get(run.get("method", ""))
    if rewrite and isinstance(state, dict) and "population" not in state:
        with suppress(KeyError, TypeError):
            return run | {"state": rewrite(dict(state))}
    return run


def _answer(old: Tree) -> Tree:
    """A pair with a value and two bounds is a profile with regrets."""
    bounds = old["bounds"]
    regrets = {
        "costs": [old["value"], -old["value"]],
        "bounds": [bounds["lower"], -bounds["upper"]],
        "certificate": bounds["certificate"],
        "verified": bounds.get("verified", False),
    }
    return {"profile": [old["x"], old["y"]], "regrets": regrets}


def _mixed(old: Tree) -> Tree:
    table = {"samples": torch.stack([old["table"], -old.pop("table")])[None]}
    population = {"members": old.pop("supports"), "idle": old.pop("idle"), "table": table}
    names = {"valleys": "minima", "familiar": "reuses_minima", "surprises": "recent_gaps"}
    population["stalled_rounds"] = old.pop("barren", 0)
    return {"population": population} | {names.get(name, name): value for name, value in old.items()}


def _double_oracle(old: Tree) -> Tree:
    return {"population": {"members": old["vertices"], "idle": old["idle"]}, "best": old["best"]}


def _exchange(old: Tree) -> Tree:
    members = [old.pop("hints"), old.pop("cases").flip(0)]
    population = {"members": members, "idle": [points.new_zeros(len(points)) for points in members]}
    return {"population": population, "stationary_rounds": old.pop("barren", 0)} | old


STATES = {"mixed": _mixed, "double_oracle": _double_oracle, "exchange": _exchange}
