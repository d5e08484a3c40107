import ast
from collections import Counter

from helpers import ROOT


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in ROOT.glob("keras_l0/**/*.py"))
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
