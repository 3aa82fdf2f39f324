import tracemalloc

import networkx as nx
import numpy as np
import pytest

from torch_asydagp import Topology
from torch_asydagp.topology import edge_list

EDGES = [(0, 1), (0, 2), (1, 2), (2, 0)]
TEXT = "0 1\n0 2\n1 2\n2 0\n"


def test_named_graphs():
    assert Topology.ring(3).edges == [(0, 1), (1, 2), (2, 0)]
    assert Topology.ring(5, two_way=True).out_neighbors(0) == [1, 4]
    assert Topology.exponential(8).out_neighbors(7) == [0, 1, 3]
    assert Topology.exponential(9).out_neighbors(0) == [1, 2, 4, 8]
    assert [Topology.de_bruijn(5).out_neighbors(rank) for rank in (0, 2, 3)] == [[1, 4], [0, 4], [1, 2]]
    assert len(Topology.complete(4).edges) == 12
    assert Topology.star(3).edges == [(0, 1), (0, 2), (1, 0), (2, 0)]
    for make in (Topology.ring, Topology.exponential, Topology.de_bruijn, Topology.complete, Topology.star):
        assert (make(1).size, make(1).edges) == (1, [])


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_de_bruijn_graph_of_any_size_has_few_links_each_way_and_short_paths(degree):
    for size in range(2, 130):
        graph = Topology.de_bruijn(size, degree).to_networkx()
        assert max(links for _, links in (*graph.in_degree, *graph.out_degree)) == min(degree, size - 1)
        assert degree ** (nx.diameter(graph) - 1) < size
    with pytest.raises(ValueError, match="degree"):
        Topology.de_bruijn(8, 1)


def test_random_graphs_follow_the_seed_and_the_probability():
    assert Topology.random(20, 0.6) == Topology.random(20, 0.6, seed=0) != Topology.random(20, 0.6, seed=1)
    assert len(Topology.random(40, 0.6).edges) / (40 * 39) == pytest.approx(0.6, abs=0.04)
    assert nx.is_strongly_connected(Topology.random(10, 0.15).to_networkx())


def test_networkx_graphs():
    assert Topology.from_networkx(nx.DiGraph(EDGES)).edges == EDGES
    assert Topology.from_networkx(nx.cycle_graph(4)) == Topology.ring(4, two_way=True)


def test_matrices_are_laplacians_scaled_by_each_ranks_own_degree():
    w, q = Topology.from_edges(3, [*EDGES, (1, 1), (0, 1)]).matrices()
    np.testing.assert_array_equal(4 * w, [[2, 0, -2], [-2, 2, 0], [-1, -1, 2]])
    np.testing.assert_array_equal(4 * q, [[2, 0, -2], [-1, 2, 0], [-1, -2, 2]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Topology.from_edges(4, [(0, 1), (1, 0), (1, 2), (2, 3)]), "from ranks 2, 3 to rank 0"),
        (lambda: Topology.from_edges(3, [(0, 1), (1, 2), (2, 1)]), "from rank 1 to rank 0"),
        (lambda: Topology.from_edges(2, [(0, 2)]), "names rank 2"),
        (lambda: Topology.from_edges(2, [(0, -1)]), "at least 0"),
        (lambda: Topology.from_edges(2, [(0, 1, 2)]), "a pair"),
        (lambda: Topology.ring(0), "at least 1"),
        (lambda: Topology.ring(2.5), "an integer"),
        (lambda: Topology.random(4, 1.5), "p must be in"),
        (lambda: Topology.random(8, 0.001), "raise p"),
        (lambda: Topology.from_networkx(nx.cycle_graph("abc")), "one is 'a'"),
    ],
)
def test_bad_graphs_name_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "contents",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\n\n", ",,\n", " {}\n", " # note\n")),
        *(TEXT.replace(" ", separator).encode() for separator in (",", ";", "\t", " , ", " -> ", "\u00a0")),
        *((heading + TEXT).encode() for heading in ("src,dst\n", "sep=;\nfrom;to\n", "Graph of 3 ranks\n\na b\n")),
        ("# r\u00e9seau\n" + TEXT).encode("cp1252"),
        b'"src","dst"\r\n"0","1"\r\n"0","2"\r\n"1","2"\r\n"2.0","0"',
        "".join(f"{src:.3e} {dst:.3e}\n" for src, dst in EDGES).encode(),
        "".join(f"{src},0;{dst},0\n" for src, dst in EDGES).encode(),
        *(
            (f",{names}\n" + "".join(f"{at},{a},{b}\n" for at, (a, b) in enumerate(EDGES))).encode()
            for names in ("from,to", "a,b")
        ),
        b"target,source\n1,0\n2,0\n2,1\n0,2\n",
    ],
)
def test_files_read_the_same_however_they_were_saved(tmp_path, contents):
    (tmp_path / "graph").write_bytes(contents)
    assert Topology.from_file(tmp_path / "graph").edges == EDGES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n\n1 x\n", "line 3"),
        ("O 1\n1 0\n0 1\n", "line 1"),
        ("0 1\n1 0 0.5\n", "line 2"),
        ("0 1\n1\n", "line 2"),
        ("0 1\n1 -1\n", "line 2"),
        ("0 1.5\n1 0\n", "line 1"),
        ("0 1\nsrc dst\n1 0\n", "line 2"),
        ("src,dst\nabout 0,1\n1,0\n", "line 2"),
        ("src,dst\n#N/A,#N/A\n0,1\n1,0\n", "line 2"),
        ("0,1\n#REF!,2\n1,0\n", "line 2"),
        ("0 1 0\n0 0 1\n1 0 0\n", "adjacency matrix"),
        (",0,1,2\n0,0,1,0\n1,0,0,1\n2,1,0,0\n", "adjacency matrix"),
        ("0.0e+00 5.0e-01 5.0e-01\n" * 3, "adjacency matrix"),
        ("0 1 2\n1 0\n2 0\n", "line 2"),
        ("0 1\n1 1e999\n", "line 2"),
        ("from,to,weight\n0,1,1\n1,,0\n", "line 3"),
        ("# nothing\n", "no edges"),
        ("1 2\n2 1\n", "rank 0 has no edge"),
        ("0 1\n1 99999999999\n", "rank 2 has no edge"),
        ("0 1\n1 0\n1 2\n", "from rank 2 to rank 0"),
    ],
)
def test_bad_files_name_the_line_or_the_rank(tmp_path, text, message):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(ValueError, match=message):
        Topology.from_file(tmp_path / "graph")


@pytest.mark.parametrize(
    "text",
    [
        "from,to,weight\n0,1,0.5\n0,2,\n1,2,1e3\n2,0,2\n",
        "weight;target;source;note\n0,5;1;0;x\n1;2;0;y\n1;2;1;z\n1;0;2;w\n",
        *(TEXT.replace("\n", ending) for ending in (" 7\n", " {'weight': 3}\n", "\t0,5\n")),
    ],
)
def test_weights_are_ignored_with_a_warning(tmp_path, text):
    (tmp_path / "graph").write_text(text)
    with pytest.warns(RuntimeWarning, match="Weights and other columns are ignored"):
        assert Topology.from_file(tmp_path / "graph").edges == EDGES


def test_a_file_past_the_limit_is_not_read_to_its_end():
    with pytest.raises(ValueError, match="over 32 MiB"):
        Topology.from_file("/dev/zero")


def test_a_long_file_takes_little_more_memory_than_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(edge_list, "MOST_BYTES", 100_000)
    (tmp_path / "graph").write_text(text := "0 1\n1 0\n" * 10_000)
    tracemalloc.start()
    try:
        assert Topology.from_file(tmp_path / "graph").edges == [(0, 1), (1, 0)]
        assert tracemalloc.get_traced_memory()[1] < 10 * len(text)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("part", "message"), [("0 1\r", "over 1,100,000 lines"), ("1 ", "over 2,048 columns")])
def test_too_many_lines_or_columns_are_refused(part, message, tmp_path):
    (tmp_path / "graph").write_text(part * 1_100_001)
    with pytest.raises(ValueError, match=message):
        Topology.from_file(tmp_path / "graph")
