"""IPOPT obeys the option `ipopt`, and nothing else in its surroundings."""

import pytest

import ocp
from comparisons import catalogue
from comparisons.catalogue.reference import known_optima
from comparisons.cli.flags import parse_value

QUICKEST = known_optima()["brachistochrone"].value


def solve(**options):
    return ocp.solve(catalogue.build("brachistochrone"), "nlp", **options)


def test_a_stray_options_file_changes_nothing(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file log.txt\n")
    monkeypatch.chdir(tmp_path)
    assert solve().objective == pytest.approx(QUICKEST, rel=1e-6)
    assert capfd.readouterr() == ("", "")
    assert [path.name for path in tmp_path.iterdir()] == ["ipopt.opt"]


@pytest.mark.parametrize(
    "chosen",
    [
        {"print_level": 5, "print_user_options": True, "mu_strategy": "adaptive"},
        parse_value("[[print_level, 5], [print_user_options, yes], [mu_strategy, adaptive]]"),
    ],
)
def test_the_chosen_options_reach_ipopt(chosen, capsys, tmp_path):
    solve(ipopt=chosen).save(tmp_path / "answer.npz")
    assert "mu_strategy = adaptive" in capsys.readouterr().out
    assert ocp.load(tmp_path / "answer.npz").objective == pytest.approx(QUICKEST, rel=1e-6)


@pytest.mark.parametrize(
    ("chosen", "reason"),
    [
        ({"max_itr": 3}, "max_itr=3. It has none of that name"),
        ({"max_iter": -3}, "Maximum number of iterations"),
        ({"max_iter": "many"}, "wrong type"),
        ({"mu_strategy": "quick"}, "monotone.*adaptive"),
        ({"tol": [1, 2]}, "a number or a word"),
        ("max_iter", "must be a dict"),
    ],
)
def test_a_bad_option_is_refused_with_the_reason(chosen, reason, capfd):
    with pytest.raises(ocp.OptionError, match=reason):
        solve(ipopt=chosen)
    assert capfd.readouterr() == ("", "")
