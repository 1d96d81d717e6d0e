import ast
from pathlib import Path

import scfactor

PACKAGE = Path(scfactor.__file__).parent
PUBLIC = {"tl", "pp", "pl", "get", "io", "datasets"}
HEIGHT = {"_messages": 0, "_docs": 0, "_engine": 1, "_models": 2, "_adata": 3} | dict.fromkeys(PUBLIC, 4)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{item.name}".split(".") for item in node.names)
        elif isinstance(node, ast.Import):
            yield from (item.name.split(".") for item in node.names)


def imports():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield from ((layer, name) for name in imports_of(path))


def test_imports_point_down():
    own = [(layer, name) for layer, name in imports() if name[0] == "scfactor" and layer != "__init__"]
    assert own
    assert [(layer, name) for layer, name in own if HEIGHT[name[1]] > HEIGHT[layer]] == []


def test_lower_layers_know_nothing_of_anndata():
    assert not {layer for layer, name in imports() if name[0] in {"anndata", "scanpy"}} & {
        "_engine",
        "_models",
    }


def test_nothing_private_comes_from_scanpy():
    assert [name for _, name in imports() if name[0] == "scanpy" and any(part[0] == "_" for part in name)] == []


def test_imports_inside_gmf_point_down():
    order, found = ["model", "kernels", "fitting", "embedding"], []

    def height(name):
        return order.index(name) if name in order else len(order)

    folder = PACKAGE / "_models" / "gmf"
    for path in folder.rglob("*.py"):
        own = height(path.relative_to(folder).parts[0])
        found += [(path.name, name, own) for name in imports_of(path) if name[1:3] == ["_models", "gmf"]]
    assert found
    assert [(file, name) for file, name, own in found if height(name[3]) > own] == []
