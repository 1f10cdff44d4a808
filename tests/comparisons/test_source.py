import pickle

import pytest

import ocp
from comparisons import ProblemSource

CART = """\
import casadi as ca
import ocp

problem = ocp.Problem("cart", final_time=3)
goal = problem.parameter("goal", [1, 0])
x = problem.state("x", 2, initial=0, final=goal)
u = problem.control("u", lower=-1, upper=problem.parameter("push", 1))
problem.dynamics(x, [x[1], u])
problem.minimize(problem.integral(ca.fabs(u)))
"""


@pytest.fixture
def cart(tmp_path):
    (tmp_path / "cart.py").write_text(CART)
    return tmp_path / "cart.py"


def test_a_files_settings_are_its_parameters(cart):
    source = ProblemSource(cart, {"goal": [2, 0]})
    assert source.build().constants.final.tolist() == [2, 0]
    assert source.all_settings == {"goal": [2, 0], "push": 1}
    assert ProblemSource(cart).build().constants.final.tolist() == [1, 0]
    with pytest.raises(ocp.OptionError, match="did you mean 'push'"):
        ProblemSource(cart, {"psuh": 2}).build()


def test_a_functions_settings_are_its_keywords_and_it_imports_its_neighbours(tmp_path):
    (tmp_path / "neighbour_of_the_problem.py").write_text("FACTOR = 2")
    (tmp_path / "made.py").write_text(
        "from comparisons import catalogue\n"
        "from neighbour_of_the_problem import FACTOR\n"
        "def problem(distance, tf=9):\n"
        "    return catalogue.build('double-integrator', tf=tf, distance=FACTOR * distance)\n"
    )
    source = ProblemSource(tmp_path / "made.py", {"distance": 3})
    assert source.build().constants.final.tolist() == [6, 0]
    assert source.all_settings == {"distance": 3, "tf": 9}
    with pytest.raises(ocp.OptionError, match="distance"):
        ProblemSource(tmp_path / "made.py").build()


def test_a_setting_takes_the_kind_of_its_default(tmp_path):
    file = tmp_path / "kinds.py"
    file.write_text(
        "import numpy as np\nfrom comparisons import catalogue\n"
        "def problem(far=False, legs=np.ones(2), label='a'):\n"
        "    return catalogue.build('double-integrator', distance=(2 * legs).max() + far + len(label))\n"
    )
    assert ProblemSource(file, {"far": True, "legs": [1, 3], "label": 12}).build().constants.final[0] == 9
    with pytest.raises(ocp.OptionError, match="true or false, not 'no'"):
        ProblemSource(file, {"far": "no"}).build()
    with pytest.raises(ocp.OptionError, match="must be a list"):
        ProblemSource(file, {"legs": "1,3"}).build()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_an_encoding_that_the_file_does_not_mark_is_not_guessed(cart, encoding):
    cart.write_text(CART.replace('"cart"', '"Wägelchen"'), encoding=encoding)
    with pytest.raises(ocp.ModelError, match="save it as UTF-8"):
        ProblemSource(cart).build()


def test_a_pickled_source_builds_from_another_folder(cart, monkeypatch):
    monkeypatch.chdir(cart.parent)
    source = ProblemSource("cart.py", {"push": 2})
    source.build()
    sent = pickle.dumps(source)
    monkeypatch.chdir(cart.parent.parent)
    assert pickle.loads(sent).build().values.tolist() == [1, 0, 2]


def test_an_edited_file_is_read_again(cart):
    ProblemSource(cart).build()
    cart.write_text(CART.replace("[1, 0]", "[7, 0]"))
    assert ProblemSource(cart).all_settings["goal"] == [7, 0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_as_windows_saves_it(cart, encoding, newline):
    cart.write_text(f"# tilted by 0°\n{CART}", encoding=encoding, newline=newline)
    assert ProblemSource(cart).all_settings == {"goal": [1, 0], "push": 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CART + "y = speed", r"cart.py, line 10: NameError: name 'speed'"),
        (CART + "y = (", r"line 10: SyntaxError"),
        (CART + "problem.subject_to(0 <= u <= 1)", r"line 10: Python needs the truth"),
        (CART + "y = x @ x", r"line 10: .*[dD]imension"),
        (CART + "raise SystemExit(0)", r"line 10: The file exits"),
        (CART.replace("problem.dynamics", "# "), r"cart.py: State 'x\[0\]' has no dynamics"),
        (CART.replace("problem", "p"), r"add the line `problem = p`"),
        (CART + "problem.annotations['units'] = 'SI'", r"must be a dict"),
        ("problem = 3", r"must be an ocp.Problem"),
        ("", r"does not define `problem`"),
    ],
)
def test_a_mistake_in_a_file_is_one_line_that_says_where(cart, text, expected):
    cart.write_text(text)
    with pytest.raises(ocp.ModelError, match=expected) as caught:
        ProblemSource(cart).build()
    assert "\n" not in str(caught.value)
