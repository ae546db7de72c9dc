"""Tell from its declaration alone whether a component is affine."""

import ast

import openmdao.api as om

_LINEAR_FUNCTIONS = {"sum", "mean", "diff"}
_PRODUCTS = {"dot", "inner", "matmul"}
_NONLINEAR = 2


def is_affine(component: om.ExplicitComponent, moving_inputs: set[str]) -> bool:
    """True only where that is certain: a false answer merely costs a link."""
    if not isinstance(component, om.ExplicitComponent) or component._discrete_inputs:
        return False
    if isinstance(component, om.ExecComp):
        return all(_expression_is_affine(text, moving_inputs) for text in component._exprs)
    varies = component._has_compute_partials or component._has_approx or component.matrix_free
    declared = {wrt.rpartition(".")[2] for _, wrt in component._subjacs_info}
    return not varies and moving_inputs <= declared


def _expression_is_affine(text: str, moving: set[str]) -> bool:
    try:
        statement = ast.parse(text.strip()).body[0]
    except SyntaxError:  # ExecComp allows colons in names
        return False
    return isinstance(statement, ast.Assign) and _degree(statement.value, moving) <= 1


def _degree(node: ast.AST, moving: set[str]) -> int:
    if not any(isinstance(n, ast.Name) and n.id in moving for n in ast.walk(node)):
        return 0
    match node:
        case ast.Name():
            return 1
        case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=inner):
            return _degree(inner, moving)
        case ast.Subscript(value=inner, slice=index) if not _degree(index, moving):
            return _degree(inner, moving)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(_degree(left, moving), _degree(right, moving))
        case ast.BinOp(left=left, op=ast.Mult() | ast.MatMult(), right=right):
            return _degree(left, moving) + _degree(right, moving)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if not _degree(right, moving):
            return _degree(left, moving)
        case ast.Call(func=ast.Name(id=name), args=args) if name in _LINEAR_FUNCTIONS | _PRODUCTS:
            return sum(_degree(argument, moving) for argument in args)
    return _NONLINEAR
