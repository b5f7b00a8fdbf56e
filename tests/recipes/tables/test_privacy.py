"""What is protected, that nothing a run writes gives it away, and that each measure of risk can fail."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from table_helpers import frame_from, task_of, text_from, untrained

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, TableGAN, load_data, train_gan
from torch_vrhalpern.recipes.tables._scoring.scores import Scorer

pytestmark = pytest.mark.usefixtures("quick_scores")
RNG = np.random.default_rng(0)


def digits(layout, count=60):
    return [re.sub("#", lambda _: str(RNG.integers(10)), layout) for _ in range(count)]


def combined(firsts, lasts, layout="{} {}"):
    return [layout.format(first, last) for first in firsts.split() for last in lasts.split()]


def has_luhns_digit(number):
    places = [int(digit) for digit in reversed(re.sub(r"\D", "", str(number)))]
    return (sum(places[::2]) + sum(sum(divmod(2 * each, 10)) for each in places[1::2])) % 10 == 0


def is_an_iban(text):
    return int(text[4:] + "1314" + text[2:4]) % 97 == 1  # D is 13, and E is 14


def completed(layout, is_valid):
    """# is any digit, and ? is one that makes the number valid."""
    width = layout.count("?")
    tries = [[each.replace("?" * width, f"{n:0{width}}") for n in range(10**width)] for each in digits(layout)]
    return [next(filter(is_valid, each)) for each in tries]


def words(count):
    return ["".join(RNG.choice(list("bdkmpaeiou"), 8)).title() for _ in range(count)]


def visits(people=80, rows=1000):
    table = pd.DataFrame({"patient_name": [f"{word} Testperson" for word in words(people)]})
    table["ssn"], table["phone"] = digits("9##-##-####", people), digits("(555) ###-####", people)
    table["born"] = pd.Timestamp("1950-01-01") + pd.to_timedelta(RNG.integers(18_000, size=people), "D")
    table["diagnosis"] = ["Kuru", *RNG.choice(["asthma", "diabetes", "gout"], people - 1)]
    frame = table.iloc[RNG.integers(people, size=rows)].reset_index(drop=True)
    return frame.assign(pulse=RNG.integers(50, 100, rows), cost=RNG.lognormal(6, 1, rows).round(2))


PERSONAL = {
    "names": (combined("Anna Peter Maria John Laura", "Qwix Zorbo Plimt Vrang"), r"[A-Z][\w'-]+( [\w'-]+)+"),
    "surname first": (combined("Smith Jones Brown Davis", "Mary James Linda Paul Susan", "{}, {}"), r"\w+, \w+"),
    "capitals": (combined("JAMES MARY ROBERT LINDA DAVID", "SMITH JONES MILLER WILSON"), r"[A-Z]+ [A-Z]+"),
    "Russian names": (
        combined("Иван Сергей Андрей Николай Михаил", "Иванов Петров Смирнов Попов"),
        r"[\u0400-\u04ff]+ [\u0400-\u04ff]+",
    ),
    "Chinese names": (combined("王 李 张 刘 陈", "伟 芳 秀英 建国", "{}{}"), r"[\u4e00-\u9fff]{2,4}"),
    "e-mail": ([f"{word.lower()}@clinic.test" for word in words(60)], r"[a-z.\d]+@example\.(com|org|net)"),
    "streets": (digits("1## Maple Avenue"), r"\d+ \w.*"),
    "German streets": (digits("Lindenstraße 1#"), r"\D+ \d.*"),
    "Finnish streets": ([f"{word}katu {n}" for n, word in enumerate(words(60), 1)], r".*\d.*"),
    "phones": (digits("+44 20 #### ####"), r"\+44 \d\d \d{4} \d{4}"),
    "social security numbers": (digits("9##-##-####"), r"9\d\d-\d\d-\d{4}"),
    "Spanish ids": (digits("5#######K"), r"5\d{7}K"),
    "cards": (completed("4### #### #### ###?", has_luhns_digit), r"4\d{3}( \d{4}){3}"),
    "IBANs": (completed("DE??" + "#" * 18, is_an_iban), r"DE\d{20}"),
    "accounts": (list(map(int, digits("7#########"))), r"7\d{9}"),
}


@pytest.mark.parametrize("name", PERSONAL)
def test_a_personal_column_is_found_by_its_values_and_invented_in_the_same_form(name):
    values, pattern = PERSONAL[name]
    frame = pd.DataFrame({"sarake": np.resize(values, 600), "x": RNG.normal(size=600)})
    model = untrained(frame)
    drawn = frame_from(model, 300).sarake
    assert drawn.dtype == frame.sarake.dtype and drawn.nunique() > 280 and drawn.isin(values).mean() < 0.01
    assert drawn.astype(str).str.fullmatch(pattern).mean() > 0.95
    assert not any(str(value) in repr(model.schema.state()) for value in values)
    assert all(map({"cards": has_luhns_digit, "IBANs": is_an_iban}.get(name, bool), drawn))
    assert drawn[:20].equals(frame_from(model, 20).sarake) and str(drawn[0]).encode() in text_from(model)
    assert b"'+" not in text_from(model)


@pytest.mark.parametrize(
    ("header", "values", "is_personal"),
    [
        ("Nachname", words(8), True),
        ("CustomerName", words(8), True),
        ("Name", words(40), True),
        ("teléfono", list(map(int, digits("6######"))), True),
        ("Name", ["setosa", "versicolor", "virginica"], False),
        ("product_name", words(40), False),
        ("phone", ["yes", "no"], False),
        ("card", ["Visa", "Amex"], False),
        ("race", ["White", "Black", "Other"], False),
        ("where", ["New York", "San Diego", "Santa Fe", "Los Angeles", "Salt Lake City", "Las Vegas"], False),
        ("seen", list(map(int, digits("17########"))), False),
        ("spent", list(map(int, digits("2###00000"))), False),
        ("band", [f"{n}000-{n}999" for n in range(10, 30)], False),
    ],
)
def test_a_header_counts_if_the_values_suit_it(header, values, is_personal):
    frame = pd.DataFrame({header: np.resize(values, 600), "x": RNG.normal(size=600)})
    assert task_of(frame).record["kinds"][0][1].startswith("personal") == is_personal


def test_a_column_that_stands_one_to_one_with_a_personal_one_is_personal():
    person = RNG.integers(40, size=600)
    frame = pd.DataFrame({"a": np.array(digits("9##-##-####"))[person], "b": np.array(words(40))[person]})
    frame["c"], frame["d"], frame["weight"] = 4000 + 7 * person, np.array(words(4))[person % 4], 60.5 + person
    frame.loc[0, "b"] = "Mistyped"
    assert [about[:4] for _, about in task_of(frame).record["kinds"]] == ["pers", "pers", "id: ", "cate", "numb"]


def numbers_in(item):
    if isinstance(item, torch.Tensor):
        return set(item.flatten().tolist()) if item.dtype == torch.float64 else set()
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ()
    return {item} if isinstance(item, float) else set().union(*map(numbers_in, parts))


@pytest.mark.parametrize("protect", [True, False])
def test_nothing_that_a_run_writes_holds_a_protected_value(protect, capsys):
    frame = visits()
    frame.assign(pulse=frame.pulse.astype(object).mask(frame.index == 3, "asked Mrs Hush")).to_csv("t.csv", index=False)
    flags = ["--hidden", "16", "--evaluations", "6000", "--protect", str(protect).lower()]
    assert cli.main(["train", "gan", "--data", "t.csv", "--out", "run", *flags]) == 0
    assert cli.main(["sample", "run", "--count", "3000", "--out", "run/rows.csv", *flags[-2:]]) == 0
    written = [path.read_bytes() for path in Path("run").iterdir()]
    if protect:
        assert cli.main(["export", "run", "--out", "model.pt2"]) == 0
        with zipfile.ZipFile("model.pt2") as archive:
            written += map(archive.read, archive.namelist())
    said = capsys.readouterr().out
    written = b"".join([said.encode(), *written])
    largest = frame.cost.nlargest(3)
    secrets = [frame.patient_name[0], frame.ssn[0], frame.phone[0], "Kuru", "Mrs Hush", str(largest.iloc[0])]
    assert [secret.encode() in written for secret in secrets] == [not protect] * len(secrets)

    stored, rows = numbers_in(torch.load("run/checkpoint.pt")["metadata"]), pd.read_csv("run/rows.csv")
    assert (frame.cost.isin(stored).mean() < 0.05) == protect and (rows.cost.max() < largest.min()) == protect
    assert (rows.born.isin(frame.born.astype(str)).mean() < 0.05) == protect
    privacy = json.loads(Path("run/metrics.json").read_text())["privacy"]
    assert privacy["leaks"] != protect and privacy["verdict"] in said and ("--protect true" in said) != protect
    assert ("Rows with the same" in said and "--unprotected" in said) == protect


def test_rare_categories_give_way_to_those_of_similar_rows_and_rules_still_hold():
    zone = np.concatenate([RNG.integers(6, size=570), 6 + np.arange(30) // 2])
    frame = pd.DataFrame({"zone": pd.Categorical([f"z{each}" for each in zone]), "code": zone + 100})
    frame["side"], frame["children"] = np.where(zone % 2, "east", "west"), np.append(RNG.integers(3, size=598), [9, 9])
    model = untrained(frame, holdout=0.0, kinds="code=category", person="none")
    rows = frame_from(model, 3000)
    assert set(rows.zone) == set(rows.zone.cat.categories) == {f"z{each}" for each in range(6)}
    assert (rows.code == rows.zone.str[1:].astype(int) + 100).all() and (
        (rows.code % 2 == 1) == (rows.side == "east")
    ).all()
    assert set(rows.children) == {0, 1, 2} and not numbers_in(model.schema.state()) & {9.0, 110.0, 120.0}
    with pytest.raises(ValueError, match=r"has no 'z9'.*--unprotected"):
        frame_from(model, where={"zone": "z9"})
    exposed = frame_from(
        untrained(frame, holdout=0.0, unprotected="zone,code", kinds="code=category", person="none"), 3000
    )
    assert exposed.zone.nunique() == 21 and exposed.children.max() == 2


def test_a_long_tail_of_categories_becomes_other():
    frame = pd.DataFrame({"pet": ["cat"] * 300 + words(100) * 3, "x": RNG.normal(size=600)})
    shares = frame_from(untrained(frame), 3000).pet.value_counts(normalize=True)
    assert shares.to_dict() == pytest.approx({"cat": 0.5, "(other)": 0.5}, abs=0.05)


def test_people_are_counted_and_not_rows():
    person = np.arange(1000) % 50
    frame = pd.DataFrame({"customer_id": person, "job": np.where(person < 4, "judge", "clerk")})
    frame["spent"] = RNG.normal(size=1000) + 100 * (person == 7)
    rows = frame_from(untrained(frame, holdout=0.0), 2000)
    assert set(rows.job) == {"clerk"} and rows.spent.max() < 5 and rows.customer_id.min() > 50
    rows = frame_from(untrained(frame.drop(columns="customer_id"), holdout=0.0), 2000)
    assert set(rows.job) == {"clerk", "judge"} and rows.spent.max() > 90
    table = task_of(frame).table
    assert len(set(table.held_out.people)) == 10 and not set(table.held_out.people) & set(table.training.people)


def test_the_user_overrules_what_was_found():
    frame = visits(20, 400).assign(ward=RNG.choice(["North", "South"], 400))
    rows = frame_from(untrained(frame, kinds="ward=personal,phone=category"))
    assert rows.phone.isin(frame.phone).all() and not rows.ssn.isin(frame.ssn).any() and rows.ward.nunique() > 50
    assert frame_from(untrained(frame, protect=False)).ssn.isin(frame.ssn).all()


def test_names_that_are_the_label_are_invented_too():
    frame = pd.DataFrame({"author": np.resize(PERSONAL["names"][0], 400), "x": RNG.normal(size=400)})
    assert not frame_from(untrained(frame, label="author")).author.isin(frame.author).any()
    exposed = task_of(frame, label="author", unprotected="author", person="none")
    assert set(exposed.record["class_names"]) == set(frame.author)


def test_protection_is_not_promised_where_there_is_none():
    with pytest.raises(ValueError, match="protect does not apply to ring"):
        train_gan(GanConfig(data="ring", protect=True), "run")


def test_a_classifier_gets_no_personal_column_and_no_rare_text():
    pets = ["ant"] * 30 + ["bee", "cow"] + ["dog"] * 28
    pd.DataFrame({"phone": digits("5#########"), "pet": pets}).to_csv("t.csv", index=False)
    data = load_data("t.csv")
    assert data.columns == [("pet", ["ant", "(other)", "dog"])] and data.inputs.sum(0).tolist() == [30, 2, 28]
    assert "'phone', which is personal" in data.notes[0] and load_data("t.csv", protect=False).inputs.shape == (60, 5)


def measured(frame, synthetic, **settings):
    """`synthetic` makes rows from the table."""
    table = task_of(frame, **settings).table
    found = Scorer(table.schema, table.training, table.held_out).with_privacy(synthetic(table))
    return found["averaged"], found["floor"], found["privacy"]


def test_people_are_seen_to_be_copied_though_no_row_is():
    def with_new_visits(table):
        return [*table.learned[:5], *(RNG.permutation(values) + 0.5 for values in table.learned[5:])]

    scores, real, privacy = measured(visits(), with_new_visits, protect=False)
    assert scores["exact_copies"] == 0 and scores["identifying_copies"] == 1 and real["identifying_copies"] < 0.05
    assert privacy["leaks"] and privacy["identifying_columns"] == ["patient_name", "ssn", "phone", "born", "diagnosis"]
    assert scores["membership"] > 0.95


def test_a_generator_that_copies_a_fifth_of_its_rows_is_caught():
    def partly_copied(table):
        return [np.concatenate([values[:400], RNG.normal(size=1600)]) for values in table.learned]

    scores, _, privacy = measured(pd.DataFrame(RNG.normal(size=(2000, 5))), partly_copied, holdout=0.5)
    assert scores["exact_copies"] == scores["identifying_copies"] == 0.2 and privacy["leaks"]
    assert scores["membership"] == pytest.approx(0.4 + 0.6 / 2, abs=0.04)


@pytest.mark.parametrize(("rows", "levels"), [(100, 2), (100, 5), (300, 3), (300, 8), (2000, 12)])
def test_chance_matches_raise_no_alarm(rows, levels):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.integers(levels, size=(rows, 3))).map("abcdefghijkl".__getitem__)
        scores, _, privacy = measured(frame, lambda _: list(rng.integers(levels, size=(3, 2000)) * 1.0))  # noqa: B023
        assert scores["exact_copies"] > 0.3 and not privacy["leaks"] and "--" not in privacy["verdict"]


def test_new_people_raise_no_alarm_where_people_recur():
    def new_people(table):
        return [RNG.choice(values, 2000) + 0.25 * (n in (3, 6)) for n, values in enumerate(table.learned)]

    scores, _, privacy = measured(visits(400, 4000), new_people)
    assert scores["nearness"] == pytest.approx(0.5, abs=0.07) and not privacy["leaks"]


def test_consecutive_dates_are_no_leak():
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=400), "rain": RNG.random(400) < 0.3})
    assert TableGAN(500, hidden=4, progress=False).fit(frame).report()["privacy"].startswith("No leak was found")


@pytest.mark.parametrize("place", ["column", "ignored", "index"])
def test_people_are_found_by_their_rows_agreement_under_any_header(place):
    frame = visits().drop(columns=["ssn", "phone", "born"]).rename(columns={"patient_name": "sarake"})
    frame["sarake"] = frame.sarake.str[:8]
    frame["height"] = 150 + pd.factorize(frame.sarake)[0] % 7
    data, settings = (
        frame.set_index("sarake") if place == "index" else frame,
        {"ignore": "sarake"} if place == "ignored" else {},
    )
    task = task_of(data, holdout=0.0, **settings)
    assert task.table.schema.person == "sarake" and "--person none" in task.record["protections"][0]
    assert "Kuru" not in repr(task.parts) and frame.sarake[0] not in repr(task.parts)
    assert "Kuru" in repr(task_of(data, holdout=0.0, person="none", **settings).parts)


def test_the_user_names_a_person_that_nothing_shows():
    frame = pd.DataFrame({"k": np.arange(600) % 30, "x": RNG.normal(size=600)})
    frame["visit"] = np.where((frame.k == 0) & (frame.x > -0.5), "detox", RNG.choice(["a", "b"], 600))
    assert "detox" in set(frame_from(untrained(frame, holdout=0.0), 3000).visit)
    assert "detox" not in set(frame_from(untrained(frame, holdout=0.0, person="k"), 3000).visit)
    with pytest.raises(ValueError, match=r"'who'.*--person"):
        task_of(frame, person="who")


def test_parts_of_a_name_are_personal():
    first, last = np.array(words(12))[RNG.integers(12, size=600)], np.array(words(12))[RNG.integers(12, size=600)]
    frame = pd.DataFrame({"name": first + " " + last, "a": first, "b": last, "x": RNG.normal(size=600)})
    rows = frame_from(untrained(frame))
    assert not rows.a.isin(first).any() and not rows.b.isin(last).any()
