"""The example town, the advice and the report."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import gec_jax
from gec_jax.cli.main import main
from gec_jax.studies.compare_result import Comparison, PolicySize

pytestmark = pytest.mark.tiny

HOSTILE = '<script>alert(1)</script>$x^{&amp;"'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def row(policy, slots, coordination):
    return PolicySize(policy, slots, 0.7, 0.0, 0.7, 0.0, 1.0, 0.0, 1, True, coordination, None, 0.0, 0)


def test_the_advice_names_the_least_with_and_without_coordination():
    rows = [row("a", 70, "none"), row("b", 40, "none"), row("c", None, "one exchange"), row("d", 20, "rounds")]
    comparison = Comparison(0.7, 0.95, 20, 100, rows)
    assert comparison.remarks()[-1] == comparison.to_dict()["advice"]
    assert comparison.advice == (
        "To serve 70% of requests, each node needs 20 slots, if nodes coordinate (d). With no coordination it takes "
        "40 slots for each node (b). The lower bound is 20 slots for each node: no placement can do with less."
    )


def test_a_target_out_of_reach_is_explained_and_the_offer_can_be_reached():
    town = {"sites": [[0, 0]], "users": [[0, 0.5], [0, 0.6], [0.1, 0], [9, 9]], "popularity": [6, 2, 2], "items": 2}
    comparison = gec_jax.compare(policies="most-popular", range=1, **town)
    assert "75.0% of the users are covered and the catalogue holds 80.0% of the demand; 0.6 can" in comparison.advice
    assert gec_jax.compare(policies="most-popular", range=1, hit=0.6, **town)["most-popular"].slots == 2


def test_the_example_says_that_it_is_generated_and_overwrites_nothing(tmp_path):
    first = gec_jax.example(tmp_path / "a town")
    assert "generated" in repr(first) and gec_jax.example(tmp_path / "a town").commands == first.commands
    for _, name, *flags in map(shlex.split, first.commands):
        main.commands[name].make_context(name, flags)
    (tmp_path / "a town" / "sites.csv").write_text("mine")
    with pytest.raises(gec_jax.InputError, match=r"sites\.csv exists"):
        gec_jax.example(tmp_path / "a town")
    assert (tmp_path / "a town" / "sites.csv").read_text() == "mine"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    tier = HOSTILE.replace('"', '""')
    (folder / "<b>.csv").write_text(f'x_km,y_km,tier\n0,0,"{tier}"\n1,0,b\n0,1,b\n,,b\n')
    scenario = {"sites": folder / "<b>.csv", "tier_column": "tier", "users": [[0.2, 0.2], [1, 0.5]], "items": 5}
    comparison = gec_jax.compare(policies="most-popular", range=1, hit=0.5, report=folder / "r.html", **scenario)
    return comparison, folder / "r.html"


def test_the_report_stands_alone_and_keeps_text_as_text(report):
    comparison, page = report[0], report[1].read_text("utf-8")
    assert comparison.advice in html.unescape(page) and HOSTILE in html.unescape(page)
    assert "<script" not in page and "<b>" not in page
    assert [link for link in re.findall(r'(?:src|href)="([^"]*)', page) if not link.startswith("data:")] == []
    for part in ("left out 1 of 4 rows", "3 sites over", "--tier-column tier", "With users given in Python", "Seed 0"):
        assert part in page


def sections(path):
    """The text of the opening, and that under each heading."""
    body = re.sub(r"<img[^>]*>", "", path.read_text("utf-8").partition("</h1>")[2])
    parts = [" ".join(html.unescape(re.sub("<[^>]*>", " ", part)).split()) for part in re.split("</?h2>", body)]
    return dict(zip(["opening", *parts[1::2]], parts[::2], strict=True))


def test_a_comparison_keeps_bounds_out_of_the_opening_and_flags_in_the_last_section(report):
    *plain, last = sections(report[1]).values()
    assert "bound" in report[0].advice and "bound" not in plain[0] and "See the warnings" in plain[0]
    assert "--" in last and not re.search("--|bundle|shard", " ".join(plain))


@pytest.mark.parametrize("policy", [None, "lru"])
def test_a_plan_tells_a_manager_what_to_buy(policy, tmp_path):
    """Each second, A and then the candidate's user ask for one item of 1 MB. Nobody is near B."""
    (sites := tmp_path / "sites.csv").write_text("id,x_km,y_km,tier\nA,0,0,macro\nB,20,0,small\n")
    (candidates := tmp_path / "new.csv").write_text("id,x_km,y_km,tier\nN,9,0,macro\n")
    (users := tmp_path / "users.csv").write_text("id,x_km,y_km\na,0,0\nn,9,0\n")
    rows = (f"{second},{'aaan'[second % 4]},/film,1000000\n" for second in range(400))
    (log := tmp_path / "log.csv").write_text("time,who,url,bytes\n" + "".join(rows))
    scenario = {"sites": sites, "tier_column": "tier", "users": users, "range": 1, "candidates": candidates, "add": 1}
    scenario |= {"trace": log, "location": "user=who", "bytes_column": "bytes", "report": tmp_path / "r.html"}
    plan = gec_jax.plan(total="2MB", step="1MB", policy=policy, **scenario)
    page = sections(tmp_path / "r.html")
    assert page["opening"].startswith(plan.advice) and all(part in plan.advice for part in plan.rests_on())
    assert "A macro 1 MB 75% 6.02 Mbit/s N macro 1 MB 25% 2.01 Mbit/s" in page["What to buy"]
    assert "N 9.00, 0.00 25.00 points" in page["What to buy"] and "small" not in page["What to buy"]
    assert (plan.load_max_today, plan.refill_hours is None) == (0.75, policy is not None)
    *plain, last = page.values()
    assert "--bytes-column" in last and "bound" not in plain[0]
    assert not re.search(r"--|bundle|shard|more than 100%|\b0 slots", " ".join(plain))


@pytest.mark.full_size
def test_refilling_as_the_plan_says_holds_its_target_on_a_further_day(tmp_path):
    """The item at each rank lives for a week on average. The plan sees two of the three days."""
    random, count, target = np.random.default_rng(0), 120_000, 0.5
    seconds, law = np.arange(count) * 3 * 86_400 // count, np.arange(1.0, 1501) ** -0.7
    rank = random.choice(len(law), count, p=law / law.sum())
    deaths = np.cumsum(random.exponential(7 * 86_400, (len(law), 6)), axis=1)
    rows = [f"{time},/{item}/{np.searchsorted(deaths[item], time)}" for time, item in zip(seconds, rank, strict=True)]
    for days in (2, 3):
        (tmp_path / f"{days}.csv").write_text("\n".join(["time,url", *rows[: days * count // 3], ""]))
    scenario = {"users": [[0, 0], [0.6, 0], [1.2, 0], [5, 0]], "range": 0.7}
    sites, table = [[0, 0], [1.2, 0], [5, 0]], tmp_path / "sizes.csv"
    plan = gec_jax.plan(hit=target, sites=sites, trace=tmp_path / "2.csv", site_table=table, **scenario)
    assert plan.refill_hours == pytest.approx(24, abs=0.01) and "falls steadily" in plan.advice
    scenario |= {"sites": table, "size_column": "size", "capacity": 1, "trace": tmp_path / "3.csv", "warmup": 2 / 3}
    again = gec_jax.replay("best-response", refit=plan.refill_hours, memory=plan.learnt_hours / 2, **scenario)
    assert again.hit >= target - 0.01


def test_a_report_names_no_client(tmp_path):
    (users := tmp_path / "users.csv").write_text("id,x_km,y_km\n2001:db8::1,0,0\n")
    rows = ["2001:db8::1,/a,get"] * 30 + ["ann@example.org,/a,get", "2001:db8::1,/a,198.51.100.9"]
    (log := tmp_path / "log.csv").write_text("\n".join(["client,url,op", *rows, ""]))
    scenario = {"sites": [[0, 0]], "users": users, "range": 1, "trace": log, "location": "user=client", "warmup": 0}
    gec_jax.compare(policies="most-popular", report=tmp_path / "r.html", **scenario)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "1 name a user" in page and "unknown operation" in page and "on the same 31 requests" in page
    assert not re.search(r"db8::|ann@|198\.51\.", page)


@pytest.mark.full_size
def test_the_command_in_a_report_gives_the_same_answer(tmp_path):
    scenario = {"side": 20, "items": 5, "tier": {"a b": {"density": 0.2}}, "realizations": 4, "seed": 3}
    comparison = gec_jax.compare(policies=["most-popular"], report=tmp_path / "r.html", **scenario)
    command = html.unescape(re.search("<pre>(.*)</pre>", (tmp_path / "r.html").read_text("utf-8"))[1])
    again = CliRunner().invoke(main, [*shlex.split(command)[1:], "--json"])
    assert json.loads(again.stdout) == comparison.to_dict()


@pytest.mark.full_size
@pytest.mark.skipif(CHROMIUM is None, reason="Needs Chromium on the PATH.")
@pytest.mark.parametrize("width", [360, 1200])
def test_a_browser_shows_it_without_sideways_scrolling(report, width, tmp_path):
    probe = """<script>function look(frame) {
        const page = frame.contentDocument, seen = [...page.images].map(image => image.naturalWidth > 0);
        const loaded = frame.contentWindow.performance.getEntriesByType("resource").length;
        document.title = JSON.stringify([page.documentElement.scrollWidth, seen, loaded, page.scripts.length]);
    }</script>"""
    frame = f'<iframe width={width} onload="look(this)" srcdoc="{html.escape(report[1].read_text("utf-8"))}"></iframe>'
    (tmp_path / "frame.html").write_text(f'<meta charset="utf-8">{probe}{frame}', "utf-8")
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
    flags = [*quiet.split(), "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, "--headless", *flags, "--dump-dom", (tmp_path / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    scrolled, *rest = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert scrolled <= width and rest == [[True, True], 0, 0]
