# SPDX-License-Identifier: GPL-2.0
"""Tests which of the patches in a mail thread are applied, in what order, and what is refused."""

import base64
import bz2
import gzip
import lzma
import os
import re
import subprocess
from functools import reduce
from pathlib import Path

import pytest
from toy import PAGE, commit, diff, git, hunk, judged, mail

from folio_storm import cli
from folio_storm.errors import UsageError
from folio_storm.patches import inputs
from folio_storm.setup import packages


def post(subject, line=None, day=1, name="", parent="", author="ann"):
    """Returns a mail whose diff changes `line` of the toy's mm/page.c."""
    headers = f"From: {author}@example.org\nDate: {day} Nov 2026 10:00:00 +0000\n"
    headers += f"Message-ID: <{name or subject.replace(' ', '')}@example.org>\n"
    if parent:
        headers += f"In-Reply-To: <{parent}@example.org>\n"
    return mail(
        subject, "From the start, why.\n---\n" + (diff(hunk(line)) if line else ""), headers
    )


ONE, TWO = post("[PATCH 1/2] a", 5), post("[PATCH 2/2] b", 9)
# This patch applies only after the change to line 5.
ON_TOP = mail("[PATCH 2/2] b", diff(hunk(5, old="changed 5").replace("+changed 5", "+changed 50")))
INDENTED = "".join(f"  {line}\n" for line in diff(hunk(20)).splitlines())
STAT = "---\n mm/page.c | 2 +-\n 1 file changed, 1 insertion(+), 1 deletion(-)\n\n"
COVER = post("[PATCH 0/2] all", name="all")
A, B = (post(f"[PATCH {n}/2] {it}", at, 1, it, "all") for n, it, at in [(1, "a", 5), (2, "b", 9)])
REVIEW = post("Re: [PATCH 2/2] b", None, 2, "review", "b", "bob")


def pasted(*mails):
    return "".join(it.partition("\n")[2] for it in mails)


THREADS = {
    **{
        f"v3, {tag}": ([post(f"[{tag}] a", 9), post("[PATCH v3] a", 5)], [9])
        for tag in ("PATCH v3.1", "PATCHv3.1", "PATCH v3b", "PATCH take 4", "PATCH V3.0.1 1/1")
    },
    "v3.10, v3.9": ([post("[PATCH v3.10] a", 5), post("[PATCH v3.9] a", 9)], [5]),
    "v3.1, v4": ([post("[PATCH v4] a", 5), post("[PATCH v3.1] a", 9)], [5]),
    "v2 for v6.12": ([post("[PATCH v6.12 v2] a", 5), post("[PATCH v6.12 v1] a", 9)], [5]),
    "v2 after the title": ([post("[PATCH] a (v2)", 5), post("[PATCH] a", 9)], [5]),
    "a point revision of one part": (
        [COVER, A, B, post("[PATCH v1.1 2/2] b", 20, 2, parent="b")],
        [5, 20],
    ),
    "an unnumbered v2 of 2/2": ([COVER, A, B, post("[PATCH v2] b", 20, 2, parent="b")], [5, 20]),
    "an unnumbered v2 of 1/2": ([COVER, A, B, post("[PATCH v2] a", 20, 2, parent="a")], [9, 20]),
    "the same, in reply to a review": (
        [COVER, A, B, REVIEW, post("[PATCH v2] b", 20, 3, parent="review")],
        [5, 20],
    ),
    "the same, below scissors": (
        [
            *(COVER, A, B),
            post("Re: [PATCH 2/2] b", 20, 2, parent="b").replace(
                "From the start", "-- >8 --\nSubject: [PATCH v2] b\n\nFrom the start"
            ),
        ],
        [5, 20],
    ),
    "each part revised by itself": (
        [
            *(COVER, A, B),
            post("[PATCH v2] b", 20, 2, "b2", "b"),
            post("[PATCH v2] a", 25, 3, parent="a"),
            post("[PATCH v3] b", 30, 4, parent="b2"),
        ],
        [25, 30],
    ),
    "a follow-up's v2": (
        [
            post("[PATCH] a", 5, name="a"),
            post("[PATCH] fix a", 9, 2, "fix", "a"),
            post("[PATCH v2] fix a", 20, 3, parent="fix"),
        ],
        [5, 20],
    ),
    "a pasted reply": ([pasted(post("[PATCH] a", 5), post("Re: [PATCH] a", 9))], [5]),
    "a reply pasted after a diff": ([diff(hunk(5)), pasted(post("Re: [PATCH] a", 9))], [5]),
    "a pasted series": ([pasted(ONE, TWO)], [5, 9]),
    "two diffs in a row": ([diff(hunk(5)), "\ndiff -u x y\n", diff(hunk(9))], [5, 9]),
    "v1, v2": ([post("[PATCH] a", 5), post("[PATCH v2] a", 9)], [9]),
    "v10, v9": ([post("[PATCHv10] a", 5), post("[PATCH V9] a", 9)], [5]),
    "v2 is shorter and retitled": ([ONE, TWO, post("[PATCH mm-new v2] c", 20, 2)], [20]),
    "v1 is not whole": ([ONE, post("[PATCH v2] a", 20)], [20]),
    "RFC v3, then v1": ([post("[RFC PATCH v3] a", 5), post("[PATCH] a", 9, 2)], [9]),
    "RFC, the same day": ([post("[PATCH] a", 9), post("[RFC][PATCH] a", 5)], [9]),
    "resent": ([post("[PATCH RESEND] a", 9), post("[PATCH] a", 5)], [9]),
    "resent unchanged": ([ONE, TWO, ONE.replace("PATCH", "RESEND PATCH")], [5, 9]),
    "resent with one part changed": (
        [ONE, TWO, post("[PATCH RESEND 1/2] a", 5, 2), post("[PATCH RESEND 2/2] b", 20, 2)],
        [5, 20],
    ),
    "a reply without Re": (
        [post("[PATCH] a", 5, name="a"), post("[PATCH] a", 9, 2, parent="a", author="bob")],
        [5],
    ),
    "sent again": ([post("[PATCH] a", 9, 2, "x"), post("[PATCH] a", 5, 1, "y")], [9]),
    "one part revised": (
        [ONE, post("[PATCH 2/2] b", 9, name="b"), post("[PATCH v2 2/2] b", 20, 2, parent="b")],
        [5, 20],
    ),
    "one part renamed in v2": (
        [ONE, TWO, post("[PATCH v2 1/2] a", 5, 2), post("[PATCH v2 2/2] c", 20, 2)],
        [5, 20],
    ),
    "another's series": ([post("[PATCH v3] a", 5, author="bob"), post("[PATCH] b", 9)], [5, 9]),
    "a follow-up": ([post("[PATCH v3] a", 5), post("[PATCH] fix a", 9, 2)], [5, 9]),
    "two series": (
        [ONE, TWO, post("[PATCH 2/2] d", 30), post("[PATCH 1/2] c", 20)],
        [5, 9, 20, 30],
    ),
    "out of order": ([ON_TOP, ONE], [50]),
    "twice": ([ONE, TWO, ONE, TWO.replace("[PATCH", "[linux-mm] [PATCH")], [5, 9]),
    "cover letter": ([post("[PATCH 00/02] all", 20), ONE, TWO], [5, 9]),
    "cover letter of one": ([post("[PATCH v2 0/1] all", 20), post("[PATCH v2] a", 5)], [5]),
    "interdiff": ([mail("[PATCH v2] a", f"{diff(hunk(5))}Interdiff:\n{INDENTED}")], [5]),
    "diff in the message": ([mail("[PATCH] a", diff(hunk(20)) + STAT + diff(hunk(5)))], [5]),
    "the same, with no diffstat": ([mail("a", f"{diff(hunk(20))}---\n{diff(hunk(5))}")], [5]),
    "part of a diff in the message": (
        [mail("a", f"{diff(hunk(20))[:-20]}\n\nCc: b\n---\n{diff(hunk(5))}")],
        [5],
    ),
    "a gateway's colon": ([post("[External] : [PATCH] a", 5)], [5]),
    "robot": ([post("[PATCH] a", 5, name="a"), post("[mm] 12ab: a fix", 9, parent="a")], [5]),
    "forwarded": ([post("Fwd: [PATCH] a", 5)], [5]),
    "tagged by a gateway": ([post("[EXTERNAL] [PATCH] re: a 2/3 v2", 5)], [5]),
    "encoded subject": ([ONE, post("=?utf-8?q?=5BPATCH_2/2=5D_=C3=A9?=", 9)], [5, 9]),
    "raw subject": ([ONE, post("[PATCH\n 2/2] é", 9, name="b")], [5, 9]),
    "stable": ([post("[PATCH 6.12 2/2] b", 9), post("[PATCH 6.12 1/2] a", 5)], [5, 9]),
}


@pytest.mark.parametrize("name", THREADS)
def test_what_a_thread_means(tree, saved, name):
    mails, lines = THREADS[name]
    assert judged(tree, saved("".join(mails)))[0] == lines


@pytest.mark.parametrize(
    "prefix",
    ["RE:", "[EXTERNAL] Re:", "AW:", "SV:", "回复：", "Fwd: Re:", "*SPAM* Re[2]:"],  # noqa: RUF001
)
def test_a_reply_is_left_out_and_named(tree, saved, prefix):
    lines, said = judged(tree, saved(post("[PATCH] a", 5) + post(f"{prefix} [PATCH] a", 9), "t"))
    assert lines == [5]
    assert said.splitlines()[1:] == [
        "applied t ([PATCH] a)",
        f"left out t ({prefix} [PATCH] a), which is a reply",
    ]


def test_a_replaced_revision_is_named(tree, saved):
    said = judged(tree, saved("".join(THREADS["v1, v2"][0]), "t"))[1]
    assert "left out t ([PATCH] a), which is replaced by v2" in said


def flowed(text):
    return "".join(f" {line}" if line[0] == " " else line for line in text.splitlines(True))


FLOWED = "Content-Type: text/plain; format=flowed\n"
ATTACHED = f"""Subject: [PATCH] a
Content-Type: multipart/mixed; boundary=b

--b
Content-Type: text/html

<p>See the attachment.</p>
--b
Content-Type: application/octet-stream
Content-Transfer-Encoding: base64

{base64.encodebytes(diff(hunk(5)).encode()).decode()}
--b--
"""
MAIL = post("[PATCH] é", 5)


def zstd(data):
    packages.require("zstd")
    return subprocess.check_output(["zstd", "-c"], input=data)


def attaching(subject, *texts):
    parts = "".join(f"--b\nContent-Type: text/x-patch\n\n{it}\n" for it in texts)
    return f"Subject: {subject}\nContent-Type: multipart/mixed; boundary=b\n\n{parts}--b--\n"


FORMS = {
    "bzip2 -1": bz2.compress(MAIL.encode(), 1),
    "zstd": zstd(MAIL.encode()),
    "compressed twice": gzip.compress(gzip.compress(MAIL.encode())),
    "a lone reply": post("Re: [PATCH v3 2/7] a", 5, parent="gone"),
    "the one diff of a discussion": post("[BUG] a", name="a") + post("Re: [BUG] a", 5, parent="a"),
    "attached to a reply": ATTACHED.replace("[PATCH]", "Re: [PATCH 1/2]"),
    "format-patch attached to a reply": attaching("Re: a", "See.\n", post("[PATCH 2/3] b", 5)),
    "pasted badly, and attached": attaching(
        "a", diff(hunk(5)).replace("+changed ", "+changed\n"), diff(hunk(5))
    ),
    "scissors": mail("Re: [PATCH] a", f"> Quoted\n-- >8 --\nSubject: b\n\n---\n{diff(hunk(5))}"),
    "between scissors": mail("Re: a", f"So:\n--- 8< ---\n{diff(hunk(5))}->8-\nUntested.\n"),
    "gzip": gzip.compress(MAIL.encode()),
    "xz": lzma.compress(MAIL.encode()),
    "BOM": MAIL.encode("utf-8-sig"),
    "UTF-16 and CRLF": MAIL.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": MAIL.encode("utf-16-be"),
    "Latin-1": MAIL.encode("latin-1"),
    "one mail": "\n" + MAIL.partition("\n")[2],
    "attached": ATTACHED,
    "flowed": mail("a", flowed(diff(hunk(5))).replace("+changed ", "+changed \n"), FLOWED),
    "said to be flowed": mail("a", diff(hunk(5)), FLOWED),
    "flowed, and saved without its headers": flowed(diff(hunk(5))),
    "padded by a terminal": "".join(f"{line:40}\n" for line in diff(hunk(5)).splitlines()),
    "no-break spaces": diff(hunk(5)).replace("\n line", "\n\xa0line"),
    "no prefix": diff(hunk(5)).replace(" a/", " ").replace(" b/", " "),
    "two trees": diff(hunk(5)).replace("a/", "old/").replace("b/", "new/"),
    "coloured": "".join(f"\x1b[1m{line}\x1b[m\n" for line in diff(hunk(5)).splitlines()),
    "no last newline": diff(hunk(5)).rstrip(),
}


@pytest.mark.parametrize("name", FORMS)
def test_however_it_was_saved(tree, saved, name):
    assert judged(tree, saved(FORMS[name]))[0] == [5]


REFUSED = {
    "no 2/2": (ONE, "is missing 2/2"),
    "only the last": (post("[PATCH 3/3] c", 5), "is missing 1/3, 2/3"),
    "v2 is not whole": (
        ONE + TWO + post("[PATCH v2 1/2] a", 20, 2),
        r"v2 1/2\] a\) is missing 2/2",
    ),
    "only v2's cover": (ONE + TWO + post("[PATCH v2 0/2] a", None, 2), "is missing 1/2, 2/2"),
    "2/2 is a reply": (ONE + post("Re: [PATCH 2/2] b", 9), "is missing 2/2"),
    "2/2 is empty": (ONE + post("[PATCH 2/2] b"), r"2/2\] b\) contains no unified diff"),
    "1/2 twice": (ONE + ONE, "is missing 2/2"),
    "a reply with no diff": (post("Re: [PATCH] a"), "contains no unified diff"),
    "nothing": ("", "contains no unified diff"),
    "wrapped": (diff(hunk(5)).replace("+changed ", "+changed\n"), "wrapped long lines"),
    "wrapped at the end": (diff(hunk(5) + "more\n", hunk(9)), "wrapped long lines"),
    "cut short": (diff(hunk(5), hunk(9)).rpartition("+changed")[0], "cut short"),
    "a line added by hand": (diff(hunk(5) + "+mine\n"), "counts are wrong"),
    "spaces": (diff(hunk(5)).replace("line ", "line    "), "white space"),
    "HTML": (mail("[PATCH] a", "<p>--- a/x</p>", "Content-Type: text/html\n"), "HTML"),
    "cut gzip": (gzip.compress(MAIL.encode())[:-20], "damaged or cut short"),
    "another base": (
        diff(hunk(5, old="other")) + "\nbase-commit: 0123456789abcdef\n",
        "commit 0123456789ab.*--source",
    ),
    "a web page": (f"<!DOCTYPE html>\n<pre>\n{diff(hunk(5))}</pre>\n", "is an HTML page"),
    "a piece of one": (f"\ufeff\n<!-- saved -->\n<pre id=b>{diff(hunk(5))}", "is an HTML page"),
    "cut zstd": (zstd(MAIL.encode())[:-9], "damaged or cut short"),
    "compressed for ever": (
        reduce(lambda it, _: gzip.compress(it), range(9), b"x"),
        "layers of compression",
    ),
    "a prerequisite": (
        diff(hunk(5)) + f"\nprerequisite-patch-id: {'ab' * 20}\n",
        "prerequisite-patch-id abababababab.*--incomplete",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(tree, saved, name):
    text, cause = REFUSED[name]
    with pytest.raises(UsageError, match=cause):
        judged(tree, saved(text))
    assert (tree / "mm/page.c").read_text() == PAGE


BOBS = post("[PATCH] c", 20, 2, parent="b", author="bob")
AMBIGUOUS = {
    "from the web": f"* a\n{diff(hunk(5))}\n^ permalink\n* Re: a\n{diff(hunk(20))}",
    "a body pasted below a mail": mail("a", diff(hunk(5))) + f"Or:\n---\n{diff(hunk(20))}",
    "the same, from the web": (
        f"Subject: a\n\n{diff(hunk(5))}\n* Re: a\nFrom: bob @ noon\n\n---\n{diff(hunk(20))}"
    ),
    "pasted, with no Re": pasted(post("[PATCH] a", 5), post("[PATCH] fix", 20, author="bob")),
    "two in one reply": mail("Re: a", f"{diff(hunk(5))}Or else:\n{diff(hunk(20))}"),
    "two replies": post("Re: a", 5) + post("Re: Re: a", 20, 2, author="bob"),
    "two attachments": attaching("[PATCH] a", diff(hunk(5)), diff(hunk(20))),
    "a counter-proposal": COVER + A + B + BOBS,
    "another's v2": COVER + A + B + BOBS.replace("[PATCH] c", "[PATCH v2 2/2] c"),
    "another's 3/2": COVER + A + B + BOBS.replace("[PATCH]", "[PATCH 3/2]"),
    "another's, of that title": post("[PATCH] a", 5) + post("[PATCH v2] a", 20, 2, author="bob"),
    "a retitled v2 of 2/2": COVER + A + B + post("[PATCH v2] c", 20, 2, parent="b"),
    "v2 of one title, in reply to all": COVER + A + B + post("[PATCH v2] b", 20, 2, parent="all"),
    "v2 in reply to the first mail": (
        post("[PATCH 1/2] a", 5, name="a") + TWO + post("[PATCH v2] a", 20, 2, parent="a")
    ),
    "a revision that we cannot read": post("[PATCH v3] a", 5) + post("[PATCH #4] a", 20),
    "no revision, after v3": post("[PATCH v3] a", 5) + post("[PATCH again] a", 20, 2),
    "a backport": post("[PATCH] a", 5) + post("[PATCH 6.12] a", 20, 2),
    "a backport with a v": post("[PATCH v2] a", 5) + post("[PATCH v6.12] a", 20, 2),
    "twins": post("[PATCH] a", 5, name="x") + post("[PATCH] a", 20, name="y"),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_ambiguous_input_is_left_for_the_user_to_choose(tree, saved, name):
    file = saved(AMBIGUOUS[name])
    with pytest.raises(UsageError, match=r"(?s)unclear which patches.*--pick 1") as refusal:
        judged(tree, file)
    last = len(re.findall(r"(?m)^ +\d+  ", str(refusal.value)))
    chosen = [judged(tree, file, pick=it)[0] for it in [(1,), (last,), (1, last)]]
    assert chosen == [[5], [20], [5, 20]]
    with pytest.raises(UsageError, match="at most once"):
        judged(tree, file, pick=(last + 1,))


def test_a_reply_given_by_itself_goes_on_top(tree, saved):
    assert judged(tree, saved(ONE + TWO), saved(post("Re: [PATCH 2/2] b", 20), "r"))[0] == [
        5,
        9,
        20,
    ]


def test_a_part_is_skipped_by_its_number(tree, saved):
    lines, said = judged(tree, saved(TWO + ONE, "t"), skip=(1,))
    assert (lines, "left out t ([PATCH 1/2] a), because of --skip" in said) == ([9], True)
    assert judged(tree, saved(TWO), skip=(1,))[0] == [9]
    for skip, cause in [((3,), "names no part"), ((1, 2), "leaves no patch")]:
        with pytest.raises(UsageError, match=cause):
            judged(tree, saved(ONE + TWO), skip=skip)
    assert cli.parse("check --skip 1,3-5 --skip 7/9 -".split()).skip == [1, 3, 4, 5, 7]


BOMBS = {
    "gzip": lambda data: gzip.compress(data, 1) * 64,
    "zstd": lambda data: zstd(data) * 64,
    "plain": lambda data: data * 2,
    "attachments": lambda data: attaching("a", *["@"] * 64).replace(
        "patch\n\n@",
        "patch\nContent-Transfer-Encoding: base64\n\n" + base64.b64encode(zstd(data)).decode(),
    ),
    "binary": lambda _: "diff --git a/x b/x\nGIT binary patch\nliteral 9999999999\nHcmV?d00001\n",
}


@pytest.mark.parametrize("name", BOMBS)
def test_what_unpacks_past_the_limit_is_refused(tree, saved, name):
    with pytest.raises(UsageError, match=r"too large: the limit .* is 32 MiB"):
        judged(tree, saved(BOMBS[name](b"x" * (inputs.MOST_BYTES * 2 // 3))))


def test_an_endless_file_is_refused(tree):
    with pytest.raises(UsageError, match="too large"):
        judged(tree, Path("/dev/zero"))


def test_part_of_a_series_on_request(tree, saved):
    assert judged(tree, saved(ONE), incomplete=True)[0] == [5]


def test_what_format_patch_makes(repository, tmp_path):
    """Each patch depends on the previous patch, and the directory still has the first revision."""
    folder = tmp_path / "out"
    for revision, lines in (("1", (20, 21)), ("2", (5, 6, 7))):
        for line in lines:
            commit(repository, line)
        git(repository, "format-patch", "-v", revision, "--cover-letter", "-o", folder, "first")
        git(repository, "reset", "-q", "--hard", "first")
    (folder / "notes.txt").write_text("Not a patch.")
    backwards = sorted(folder.glob("v2*"), reverse=True)
    for given in ([folder], [folder / "*.patch"], backwards):
        assert judged(repository, *given)[0] == [5, 6, 7]

    args = cli.parse(["run", "threads=2", "--patch", *map(str, backwards), "seed=1"])
    assert (args.patches, args.keys) == (backwards, ["threads=2", "seed=1"])


def test_a_pipe_serves_every_kernel_of_a_command(tree):
    reader, writer = os.pipe()
    with open(writer, "w") as pipe:
        pipe.write(diff(hunk(5)))
    (path,) = cli.parse(["kernel", "--patch", f"/dev/fd/{reader}"]).patches
    assert judged(tree, path)[0] == judged(tree, path)[0] == [5]


def test_standard_input(cli, tree):
    done = cli("kernel", "--where", "--source", tree, "--patch", "-", input=ONE)
    assert (done.returncode, "standard input ([PATCH 1/2] a)" in done.stderr) == (2, True)


def test_a_quilt_series_keeps_its_order(tree, saved, tmp_path):
    saved(diff(hunk(5)), "z.patch")
    saved(ON_TOP.partition("\n\n")[2], "a.patch")
    saved("# Mine.\nz.patch -p1\na.patch\n", "series")
    assert judged(tree, Path(tmp_path))[0] == [50]
