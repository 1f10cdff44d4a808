"""Lossless convexification: a norm becomes an unknown of its own, held above the norm by a cone."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from backends.reductions.form import Ball, Form, Kind, Row
from backends.reductions.structure import (
    affine_parts,
    at_parameters,
    has_affine_graph,
    is_infinite,
    limits,
    norms_in,
)
from ocp.symbolic import depends, guard_norms, norm_argument, rewrite, select, stack, used


def lift_control_norms(form: Form) -> Form:
    """|T| becomes a control σ with |T| <= σ, the paper's relaxation; a scalar u becomes u⁺ - u⁻."""
    controls, lifted = form.u, set[int]()
    found = [_multiple(argument, controls) for _, argument in norms_in(form.along_path, controls)]
    for group in sorted({one[0] for one in found if one}, key=lambda group: (-len(group), group)):
        if lifted.isdisjoint(group):
            lifted.update(group)
            form = (_split if len(group) == 1 else _lift)(form, controls, group)
    return form


def _multiple(argument: ca.SX, controls: ca.SX) -> tuple[tuple[int, ...], ca.SX] | None:
    """The controls' indices and k, if the argument is k times some of the controls."""
    group = used(argument, controls)
    if len(group) != argument.numel() or not has_affine_graph(argument, controls):
        return None
    offset, slope = affine_parts(argument, select(controls, group))
    factors = ca.sparsify(slope).nonzeros()
    alike = len(factors) == len(group) and all(ca.is_equal(one, factors[0], 6) for one in factors)
    return (tuple(group), factors[0]) if alike and offset.is_zero() else None


def _with_norm_as(form: Form, controls: ca.SX, group: tuple[int, ...], magnitude: ca.SX) -> Form:
    def rule(node: ca.SX) -> ca.SX | None:
        argument = norm_argument(node)
        found = None if argument is None else _multiple(argument, controls)
        return ca.fabs(found[1]) * magnitude if found and found[0] == group else None

    return form.rewritten(lambda expression: rewrite(expression, rule))


def _lift(form: Form, controls: ca.SX, group: tuple[int, ...]) -> Form:
    vector, nothing = select(controls, group), stack([])
    name = f"|{', '.join(str(controls[index]) for index in group)}|"
    sigma = ca.SX.sym(name)
    form = form.exchanged(nothing, sigma, nothing, ca.norm_2(vector))
    form = _with_norm_as(form, controls, group, sigma)
    return form.noting(
        f"{name} became a control of its own, relaxed to the cone above the norm",
        path=(*form.path, Row("", Kind.CONE, stack([sigma, vector]))),
        columns_back=stack([form.columns_back, ca.norm_2(vector)]),
        groups=(*form.groups, group),
        balls=(*form.balls, Ball(vector, sigma)),
        relaxed=True,
    )


def _split(form: Form, controls: ca.SX, group: tuple[int, ...]) -> Form:
    u = controls[group[0]]
    plus, minus = ca.SX.sym(f"{u}⁺"), ca.SX.sym(f"{u}⁻")
    form = _with_norm_as(form, controls, group, plus + minus)
    sides = stack([plus, minus])
    own = [row for row in form.path if depends(row.value, u) and not depends(row.value, sides)]
    known = limits(own, form.u)
    bounding = known.rows.get(group[0], [])
    rows = [row for row in form.path if row not in bounding]
    for row in bounding:
        (lower,), (upper,), _, _ = limits([row], u)
        for sign, bound, near, far in ((1, upper, plus, minus), (-1, lower, minus, plus)):
            if not is_infinite(bound):
                rows.append(Row(row.name, Kind.NONNEGATIVE, ca.fmax(sign * bound, 0) - near))
                rows.append(Row(row.name, Kind.NONNEGATIVE, far - ca.fmax(-sign * bound, 0)))
    rows += [Row("", Kind.NONNEGATIVE, side) for side in (plus, minus)]
    form = replace(form, path=tuple(rows))
    form = form.exchanged(u, sides, plus - minus, ca.fmax(stack([u, -u]), 0))
    return form.noting(
        f"{u} was split into its positive and negative parts, whose sum is |{u}|", relaxed=True
    )


def add_epigraphs(form: Form) -> Form:
    """A norm, maximum or minimum that the running cost or a limit presses on becomes a control above it."""
    for _ in range(len(_corners(form))):
        for node, floors in _corners(form):
            above = ca.SX.sym(f"epigraph {form.u.numel()}")
            sign = -1 if node.is_op(ca.OP_FMIN) else 1
            trial = form.rewritten(lambda expression, n=node, by=sign * above: _swap(expression, n, by))  # type: ignore[misc]
            if (assumptions := _pressed_down(trial, above)) is not None:
                form = trial.exchanged(stack([]), above, stack([]), sign * node)
                rows = [Row("", kind, stack([above + head, *tail])) for kind, head, tail in floors]
                form = replace(form, path=(*form.path, *rows), assumptions=(*form.assumptions, *assumptions))
                form = form.noting(f"{_short(node)} became a control bounded by it, which loses nothing")
                break
    return form


def _corners(form: Form) -> list[tuple[ca.SX, list[tuple[Kind, ca.SX, list[ca.SX]]]]]:
    """The nonsmooth nodes, outer ones first, each with the rows that keep an unknown above it."""
    corners: list[tuple[ca.SX, list[tuple[Kind, ca.SX, list[ca.SX]]]]] = []

    def visit(node: ca.SX) -> None:
        argument = norm_argument(node)
        if node.is_op(ca.OP_FMAX) or node.is_op(ca.OP_FMIN):
            sign = -1 if node.is_op(ca.OP_FMAX) else 1
            floors = [(Kind.NONNEGATIVE, sign * node.dep(side), list[ca.SX]()) for side in (0, 1)]
        elif argument is None:
            return
        elif argument.numel() == 1:
            floors = [(Kind.NONNEGATIVE, sign * argument, []) for sign in (1, -1)]
        else:
            floors = [(Kind.CONE, ca.SX(0), [argument])]
        if depends(node, form.moving):
            corners.insert(0, (node, floors))

    limited = [row.value for row in form.path if row.kind is Kind.NONNEGATIVE]
    rewrite(stack([form.running, *limited]), visit)
    return corners


def _swap(expression: ca.SX, node: ca.SX, by: ca.SX) -> ca.SX:
    return rewrite(expression, lambda other: by if ca.is_equal(other, node, 4) else None)


def _pressed_down(form: Form, above: ca.SX) -> list[ca.SX] | None:
    """What must hold for a smaller `above` never to be worse; None if that cannot be shown."""
    exact = [row.value for row in form.path if row.kind is not Kind.NONNEGATIVE]
    if depends(stack([form.dynamics, *exact]), above):
        return None
    # The horizon multiplies the running cost, and is positive.
    running = ca.substitute(form.running, form.model.v, _positive_horizon(form))
    pressing = [running, *(-row.value for row in form.path if row.kind is Kind.NONNEGATIVE)]
    signs = [ca.jacobian(value, above) >= 0 for value in pressing if depends(value, above)]
    return signs if all(at_parameters(form, sign) for sign in signs) else None


def _positive_horizon(form: Form) -> ca.SX:
    v, horizon = form.model.v, form.model.final_time
    return ca.substitute(v, horizon, 1) if horizon.is_symbolic() else v


def _short(node: ca.SX) -> str:
    text = str(node)
    return text if len(text) <= 40 and "@" not in text else f"a corner in {ca.symvar(node)}"


def guard_other_norms(form: Form) -> Form:
    """The norms that remain are differentiated as they stand, so they need a derivative at zero."""
    return form.rewritten(guard_norms).rewritten_at_ends(guard_norms)
