"""Functions of the kernel language as C++. A parameter of type `Any` becomes a template parameter."""

import ast
import textwrap
from collections.abc import Iterator

from .cuda_expressions import condition, expression, identifier, is_static, untranslatable
from .source import Definition

WIDTH = 120
_TYPES = {
    "None": "void", "Any": "auto", "int": "Int", "float": "double", "bool": "bool",
    "Numbers": "NUMBER*", "Doubles": "double*", "Integers": "Int*", "Indices": "unsigned*", "Bytes": "char*",
}  # fmt: skip
# What a kernel needs on a GPU alone: each team's share of `matrix_work`, and room for arrays that outgrow the chip.
_LAST_PARAMETERS = ["Int team_bytes", "NUMBER* off_chip"]


class CudaPrinter:
    """Prints the functions of one file, and numbers the arrays that a team shares."""

    def __init__(self) -> None:
        self.n_shared = 0
        self._lines: dict[int, str] = {}

    def function(self, definition: Definition) -> str:
        node = definition.node
        assert isinstance(node, ast.FunctionDef)
        self._lines = dict(enumerate(definition.text.splitlines(), node.decorator_list[0].lineno))
        note, is_kernel = ast.get_docstring(node), ast.unparse(node.decorator_list[0]) == "kernel"
        lines = [f"// {line}".rstrip() for line in (note or "").splitlines()]
        lines += _kernel_head(node) if is_kernel else _device_head(node)
        lines += self._block(node.body[bool(note) :], {parameter.arg for parameter in node.args.args})
        return "\n".join([*lines, "}"])

    def _block(self, body: list[ast.stmt], outer: set[str]) -> list[str]:
        known = set(outer)
        return [f"    {line}" for node in body for line in (*self._comments(node), *self._statement(node, known))]

    def _comments(self, node: ast.stmt) -> list[str]:
        first = node.lineno
        while self._lines.get(first - 1, "").lstrip().startswith("#"):
            first -= 1
        return ["//" + self._lines[k].lstrip()[1:] for k in range(first, node.lineno)]

    def _statement(self, node: ast.stmt, known: set[str]) -> Iterator[str]:
        match node:
            case ast.Assign([ast.Name(name)], value) if name not in known:
                known.add(name)
                yield from self._declaration(identifier(name), value)
            case ast.Assign([ast.Subscript(ast.Name("job"), place)], value):  # any thread may write there
                yield f"report(job + {expression(place)}, {expression(value)});"
            case ast.Assign([target], value):
                yield f"{expression(target)} = {expression(value)};"
            case ast.For(ast.Name(name), values, body, []):
                yield f"for (auto {identifier(name)} : {expression(values)}) {{"
                yield from (*self._block(body, known | {name}), "}")
            case ast.While(test, body, []):
                yield from (f"while ({expression(test)}) {{", *self._block(body, known), "}")
            case ast.If():
                yield from self._branches(node, known)
            case ast.Return(value):
                yield f"return {expression(value)};" if value else "return;"
            case ast.Break() | ast.Continue():
                yield f"{ast.unparse(node)};"
            case ast.Expr(value):
                yield f"{expression(value)};"
            case _:
                raise untranslatable(node)

    def _branches(self, node: ast.If, known: set[str]) -> Iterator[str]:
        match node:
            case ast.If(test) if is_static(test):
                yield f"if constexpr ({condition(test)}) {{"
            case ast.If(ast.BoolOp(ast.And(), [first, second]), _, []) if is_static(first):
                yield f"if constexpr ({condition(first)}) if ({expression(second)}) {{"
            case _:
                yield f"if ({expression(node.test)}) {{"
        yield from self._block(node.body, known)
        if node.orelse:
            yield from ("} else {", *self._block(node.orelse, known))
        yield "}"

    def _declaration(self, name: str, value: ast.expr) -> Iterator[str]:
        match value:
            case ast.Call(ast.Name("local"), [kind, size]):
                yield f"{expression(kind)} {name}[max({expression(size)}, 1)];"
            case ast.Call(ast.Name("shared"), [kind, size]):
                yield f"SHARED({expression(kind)}, {name}, {expression(size)}, {self.n_shared});"
                self.n_shared += 1
            case ast.IfExp(test, ast.Call(ast.Name("local" | "shared")) as array, other):
                yield from self._declaration(f"own_{name}", array)
                yield f"auto {name} = either<({condition(test)})>(own_{name}, {expression(other)});"
            case _:
                yield f"auto {name} = {expression(value)};"


def _type(annotation: ast.expr | None) -> str:
    return _TYPES[ast.unparse(annotation) if annotation else "Any"]


def _kernel_head(node: ast.FunctionDef) -> list[str]:
    parameters = [f"{_type(parameter.annotation)} {identifier(parameter.arg)}" for parameter in node.args.args]
    start = f'extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS) {node.name}'
    return [*_signature(start, parameters + _LAST_PARAMETERS), "    ENTER(off_chip);"]


def _device_head(node: ast.FunctionDef) -> list[str]:
    kinds = {parameter.arg: _type(parameter.annotation) for parameter in node.args.args}
    generic = {name: f"{name.title().replace('_', '')}_" for name, kind in kinds.items() if kind == "auto"}
    template = [f"template <{', '.join(f'class {kind}' for kind in generic.values())}>"] if generic else []
    parameters = [f"{kind} {identifier(name)}" for name, kind in (kinds | generic).items()]
    return template + _signature(f"DEVICE {_type(node.returns)} {node.name}", parameters)


def _signature(start: str, parameters: list[str]) -> list[str]:
    if len(line := f"{start}({', '.join(parameters)}) {{") <= WIDTH:
        return [line]
    unbroken = ", ".join(parameter.replace(" ", "~") for parameter in parameters)
    return [f"{start}(", *(f"    {row.replace('~', ' ')}" for row in textwrap.wrap(unbroken, WIDTH - 4)), ") {"]
