from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft, Predictors, Quantiser
from dyadkey.service.home.plan_file import load_draft, load_plan, write_plan

HASHED = 'scheme = "hashed"\nassumption = "iid"\nalphabet = 2\n'
COMMON = 'scheme = "common"\nassumption = "table"\n'
JOINT = ((0, 0, 49), (0, 1, 1), (1, 1, 50))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plans")


def load(folder, text, joint=None):
    if joint is not None:
        (folder / "j.csv").write_bytes(joint.encode("utf-16"))
        text += 'joint = "j.csv"\n'
    (folder / "plan.toml").write_bytes(text.encode())
    return load_draft(folder / "plan.toml")


def test_case_is_forgiven(folder):
    text = 'Scheme = "HASHED"\nASSUMPTION = "IID"\nalphabet = 2.0\nHash-Bits = 32\n'
    quantiser = "[Quantiser]\nAlice = [0.1]\nBOB = [3]\n"
    assert load(folder, text + quantiser) == Draft(
        scheme="hashed",
        assumption="iid",
        alphabet=2,
        hash_bits=32,
        quantiser=Quantiser(alice=(0.1,), bob=(3,)),
    )


@pytest.mark.parametrize(
    ("written", "weights"),
    [
        ("0.5, 0.25, 0.25", (2, 1, 1)),
        ("4, 2, 2", (4, 2, 2)),
        ("1, 0.1, 3e-2", (100, 10, 3)),
        ("0.30000000000000000001, 0.1", (30000000000000000001, 10**19)),
    ],
)
def test_decimal_weights_are_scaled_exactly(folder, written, weights):
    assert load(folder, COMMON + f"weights = [{written}]").weights == weights


@pytest.mark.parametrize(
    "joint",
    [
        "x,y,weight\n0,0,49\n0,1,1\n1,1,50\n",
        "0 0 0.49\r\n0 1 0.01\r\n\r\n1 1 0.5",
        "Counts;;\nY;X;p\n0;0;0,49\n1;0;0,01 # rare\n1;1;0,5\n",
        ',x,y,weight\n7,0,0,"49"\n8,0,1,1\n9,1,1,50\n',
    ],
)
def test_a_joint_in_a_csv_file(folder, joint):
    assert load(folder, HASHED, joint).joint == JOINT


@pytest.mark.parametrize(
    ("joint", "message"),
    [
        ("0,0,1\n0,1\n", "line 2: the row has 2 fields"),
        ("0,0,1\n0,1,-1\n", "line 2: '-1' is not a number of 0 or more"),
        ("0,0,1\n0.5,1,1\n", "line 2: x and y must be whole"),
        ("0;0;4.900\n", "line 1: '4.900' may have a thousands separator"),
        ("x,y,weight\n0,?,?\n0,0,1\n", "line 2: '.' is not a number"),
        ("x,y,weight\n", "no row of x, y, weight"),
    ],
)
def test_mistakes_in_a_joint_file(folder, joint, message):
    with pytest.raises(InputError, match=f"plan.toml: line 4: joint .*j.csv: {message}"):
        load(folder, HASHED, joint)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "scheme is missing: set it to one of common, hashed, correlated"),
        (HASHED.replace("scheme", "sceme"), "line 1: sceme is not a field.* did you mean scheme"),
        (HASHED.replace("hashed", "hash"), "line 1: scheme must be .* did you mean hashed"),
        (HASHED + "block = 0", "line 4: block must be at least 1"),
        (HASHED + 'block = "8"', "line 4: block must be a whole number"),
        (HASHED + "Alphabet = 2", "line 3: alphabet is set twice"),
        (HASHED + "version = 2\nnew = 1", "line 4: version is 2, .* upgrade dyadkey"),
        (HASHED + "lags = [1]", r"line 4: lags .* under \[predictors\]"),
        (HASHED + "[predictors]\nblock = 8", "line 5: predictors.block .* move it above"),
        (HASHED + "[quantiser]\nalice = [1]", "line 4: quantiser.bob is missing"),
        (HASHED + "[quantiser]\nalice = [1]\nbob = [nan]", "line 6: entry 1 of quantiser.bob"),
        (HASHED + "joint = [[0, 0, 1], [0, 1]]", r"line 4: entry 2 of joint must be \[x, y"),
        (HASHED + "joint = [[0, 2, 1]]", "line 4: joint row 1: .* outside the alphabet"),
        (HASHED + 'joint = "absent.csv"', "line 4: joint .*absent.csv: no such file"),
        (COMMON + "weights = [1, -0.5]", "line 3: entry 2 of weights has a negative weight"),
        (COMMON + "weights = [1, 1e-60]", "line 3: weights needs .* round them"),
        (COMMON + "weights = [1, 1e999999999]", "line 3: entry 2 of weights .* too many digits"),
    ],
)
def test_mistakes_are_named(folder, text, message):
    with pytest.raises(InputError, match=f"plan.toml: {message}"):
        load(folder, text)


def test_a_plan_that_cannot_pay_is_named(folder):
    load(folder, HASHED + "block = 8\nhash_bits = 64")
    with pytest.raises(InputError, match=r"plan\.toml: "):
        load_plan(folder / "plan.toml")


@pytest.mark.parametrize("alphabet", [2, 40])
def test_a_written_plan_loads_back_equal(tmp_path, alphabet):
    edges = tuple(n / 3 - 1e-7 for n in range(alphabet - 1))
    draft = Draft(
        scheme="correlated",
        assumption="bounded",
        alphabet=alphabet,
        static=True,
        joint=[(x, y, 2**100 if x == y else 1) for x in range(alphabet) for y in range(alphabet)],
        quantiser=Quantiser(alice=edges, bob=edges),
        predictors=Predictors(lags=(5, 512)),
    )
    comments = {"static": "One recording,\never.\x1b", "quantiser.bob": "Bob's", "split": "Best"}
    write_plan(path := tmp_path / "p.toml", draft, comments, "Title")
    text = path.read_text()
    assert load_draft(path) == draft
    assert text.startswith("# Title\n\nversion = 1\n")
    assert "# One recording,\n# ever.\\x1b\nstatic = true" in text
    assert "# Bob's\nbob = [" in text and '# Best\nsplit = "best"' in text
    assert "doubt_bits" not in text
    assert (tmp_path / "p-joint.csv").exists() == (alphabet == 40)


def test_a_completed_plan_loads_back_equal(folder):
    load(folder, HASHED)
    write_plan(folder / "full.toml", plan := load_plan(folder / "plan.toml"))
    assert load_plan(folder / "full.toml").differences(plan) == []


SCALARS = ["0", "2", "-1", "0.5", "1e400", "nan", "true", '"x"', '""', '"\\u0000"', "2030-01-01"]
VALUES = st.recursive(
    st.sampled_from([*SCALARS, "0x" + "f" * 5000]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{ {} = {} }}".format, st.sampled_from(["alice", "lags", '""']), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from([*Draft.model_fields, "x"]), VALUES, min_size=1, max_size=2))
def test_any_values_give_a_plan_or_an_input_error(folder, changes):
    fields = {"scheme": '"hashed"', "assumption": '"iid"', "alphabet": "2"} | changes
    try:
        draft = load(folder, "".join(f"{key} = {value}\n" for key, value in fields.items()))
    except InputError as error:
        assert "plan.toml: " in str(error)
    else:
        write_plan(folder / "again.toml", draft)
        assert load_draft(folder / "again.toml") == draft


@settings(max_examples=200)
@given(st.text('01,,;. \n\n"#-exy\0\u0663', max_size=30), st.booleans())
def test_any_joint_file_gives_rows_or_an_input_error(folder, text, after_a_row):
    with suppress(InputError):
        joint = load(folder, HASHED, "0,0,1\n" * after_a_row + text).joint
        assert joint and all(type(number) is int for row in joint for number in row)
