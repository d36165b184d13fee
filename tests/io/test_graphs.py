import pandas as pd
import pytest

from torchcp import Labels, Observations
from torchcp.io import ReadError, add_nodes, read_graph

LABELS = Labels([None, ["007", "12", "ann", "bob"]], ["item", "user"])


def links(graph):
    return dict(zip(map(tuple, graph.edges.tolist()), graph.weights.tolist()))


@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight\nann,12,0.5\n007,bob,2\n",
        "Weight;note;Target;Source\n0,5;x;ann;12\n2;y;007;bob\n",
        "# friends\nann 12 0.5\nbob 007 2\n12 ann 0.5\n",
    ],
)
def test_edges_by_label(saved, text):
    graph = read_graph(saved(text), LABELS, "user")
    assert (graph.size, links(graph)) == (4, {(1, 2): 0.5, (0, 3): 2})


@pytest.mark.parametrize("text", ["ann,bob\n", "who,whom\nann,bob\n"])
def test_a_first_edge_is_told_from_a_header(saved, text):
    assert links(read_graph(saved(text), LABELS, 1)) == {(2, 3): 1}


def test_numbered_nodes(saved):
    data = Observations([[0, 0]], [1.0], (3, 2))
    assert links(read_graph(saved("0 1\n"))) == links(read_graph(saved("1 2\n"), index_base=1)) == {(0, 1): 1}
    assert links(read_graph(saved("1 3\n"), data)) == {(0, 2): 1}
    assert add_nodes(data, saved("0 4\n")).shape == (5, 2)
    for text, message in [
        ("1 2\n", "ambiguous"),
        ("0 1\n0 7\n", "line 2: node 7"),
        ("0 1\n0 x\n", "line 2: 'x'"),
    ]:
        with pytest.raises(ReadError, match=message):
            read_graph(saved(text), data)


def test_matrix_market(saved):
    path = saved("%%MatrixMarket matrix coordinate pattern symmetric\n% a\n4 4 2\n2 1\n3 2\n", "g.mtx")
    assert (read_graph(path).size, links(read_graph(path))) == (4, {(0, 1): 1, (1, 2): 1})
    assert links(read_graph(path, Labels([[3, 1, 2]]))) == {(1, 2): 1, (0, 2): 1}
    path = saved("%%MatrixMarket matrix coordinate integer general\n2 2 2\n1 2 4\n2 1 7\n", "g.mtx")
    assert links(read_graph(path, symmetrize="mean")) == {(0, 1): 5.5}
    with pytest.raises(ReadError, match="not symmetric"):
        read_graph(path)


def test_nodes_that_only_the_graph_knows():
    data = Observations.from_frame(pd.DataFrame({"user": [20, 30], "item": "x", "rating": [1.0, 2.0]}))
    edges = pd.DataFrame({"a": [20, 10], "b": [30, 30]})
    with pytest.raises(ReadError, match=r"row 2: .*no label 10.*add_nodes"):
        read_graph(edges, data, "user")
    assert links(read_graph(edges, data, "user", unknown="drop")) == {(0, 1): 1}
    larger = add_nodes(data, edges, "user")
    assert (larger.labels["user"].tolist(), larger.indices.tolist()) == ([20, 30, 10], data.indices.tolist())
    assert links(read_graph(edges, larger, "user")) == {(0, 1): 1, (1, 2): 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b,w\nann,bob,-1\n", "line 2: the weight"), ("a,b,c,d\nann,bob,1,2\n", "columns=")],
)
def test_bad_edge_lists(saved, text, message):
    with pytest.raises(ReadError, match=message):
        read_graph(saved(text), LABELS, 1)
