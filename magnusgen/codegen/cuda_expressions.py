"""Expressions of the kernel language as C++."""

import ast

KEYWORDS = {"auto", "case", "char", "const", "default", "double", "long", "new", "register", "short", "signed", "this"}
TEAM_SCRATCH = "matrix_work"  # every other array of bytes is divided among the threads

# Each operator's symbol, and how tightly C++ binds it.
_OPERATORS: dict[type, tuple[str, int]] = {
    ast.Or: ("||", 1), ast.And: ("&&", 2), ast.BitOr: ("|", 3), ast.BitXor: ("^", 4), ast.BitAnd: ("&", 5),
    ast.Eq: ("==", 6), ast.NotEq: ("!=", 6), ast.Lt: ("<", 7), ast.LtE: ("<=", 7), ast.Gt: (">", 7),
    ast.GtE: (">=", 7), ast.LShift: ("<<", 8), ast.RShift: (">>", 8), ast.Add: ("+", 9), ast.Sub: ("-", 9),
    ast.Mult: ("*", 10), ast.Div: ("/", 10), ast.FloorDiv: ("/", 10), ast.Mod: ("%", 10),
}  # fmt: skip
_UNARY, _ATOM = 11, 12


def untranslatable(node: ast.AST) -> NotImplementedError:
    return NotImplementedError(f"the kernel language has no CUDA form for: {ast.unparse(node)}")


def identifier(name: str) -> str:
    return name + "_" * (name in KEYWORDS)


def is_static(node: ast.expr) -> bool:
    """Return whether the value is known at compile time, which is so if all its names are in capitals."""
    names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
    return all(name.isupper() for name in names - {"min", "max"})


def condition(node: ast.expr) -> str:
    """Return the expression as a C++ bool, since `if constexpr` does not narrow an integer by itself."""
    return expression(node) if isinstance(node, ast.Compare | ast.BoolOp) else f"bool({expression(node)})"


def expression(node: ast.expr, tightness: int = 0) -> str:
    """Return the C++ text, in parentheses unless its operator's precedence is at least `tightness`."""
    text, own = _translated(node)
    return text if own >= tightness else f"({text})"


def _translated(node: ast.expr) -> tuple[str, int]:
    match node:
        case ast.Constant(bool(value)):
            return str(value).lower(), _ATOM
        case ast.Constant(int(value)) if value >= 2**31:
            return f"0x{value:X}LL", _ATOM
        case ast.Constant(int(value) | float(value)):
            return repr(value), _ATOM
        case ast.Name(name):
            return identifier(name), _ATOM
        case ast.Attribute(ast.Name("math"), name):
            return f"::{name}", _ATOM
        case ast.Attribute(value, "real"):
            return f"re({expression(value)})", _ATOM
        case ast.Subscript(value, index):
            return f"{expression(value, _ATOM)}[{expression(index)}]", _ATOM
        case ast.Call(keywords=[]):
            return _call(node), _ATOM
        case ast.UnaryOp(ast.USub() | ast.Not() as sign, value):
            return ("-" if isinstance(sign, ast.USub) else "!") + expression(value, _ATOM), _UNARY
        case ast.IfExp(test, first, second):
            return f"{expression(test, 1)} ? {expression(first, 1)} : {expression(second)}", 0
        case ast.BinOp(ast.UnaryOp(), ast.FloorDiv() | ast.Mod()):
            raise untranslatable(node)  # C++ rounds a negative quotient the other way
        case ast.BinOp(left, ast.Div(), right) if not (_is_float(left) or _is_float(right)):
            return f"quotient({expression(left)}, {expression(right)})", _ATOM
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
            return _joined(operator, [left, right])
        case ast.BoolOp(operator, values):
            return _joined(operator, values)
    raise untranslatable(node)


def _joined(operator: ast.AST, operands: list[ast.expr]) -> tuple[str, int]:
    symbol, own = _OPERATORS[type(operator)]
    inner = _UNARY if symbol in ("|", "^", "&", "<<", ">>") else own  # few readers know how these bind
    texts = [expression(operand, max(inner, own + (k > 0))) for k, operand in enumerate(operands)]
    return f" {symbol} ".join(texts), own


def _is_float(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, float)


def _call(node: ast.Call) -> str:
    match ast.unparse(node.func), node.args:
        case ("pointer", [array]) | ("view", [_, array]):
            return expression(array, _ATOM)
        case "cast" | "counting", [kind, value]:
            return f"{expression(kind)}({expression(value)})"
        case "int" | "float" as kind, [value]:
            return f"{'Int' if kind == 'int' else 'double'}({expression(value)})"
        case "scratch", [kind, ast.Name(array)] if array == TEAM_SCRATCH:
            return f"team_scratch<{expression(kind)}>({array}, team_bytes)"
        case "scratch", [kind, ast.Name(array)]:
            return f"thread_scratch<{expression(kind)}>({array})"
        case "libm", [ast.Constant(str(name)), ast.Tuple(operands)]:
            return f"DOUBLE(::{name}({', '.join(f're({expression(operand)})' for operand in operands)}))"
    return f"{expression(node.func)}({', '.join(map(expression, node.args))})"
