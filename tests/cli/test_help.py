"""The help and the manual lead with the common flags, and leave none out."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.cli._arguments import parser

COMMANDS = next(action for action in parser()._actions if action.dest == "command").choices
COMMON = ["-o", "--output", "--preprocess", "--report", "--tables", "--batch-key", "--gene-symbols"]


def groups(command):
    return {own.title: own._group_actions for own in COMMANDS[command]._action_groups if own._group_actions}


def flags(actions):
    return [flag for action in actions for flag in action.option_strings]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_one_line_of_usage_and_an_example_that_parses(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert len(text.partition("\n\n")[0].splitlines()) == 1
    assert max(map(len, text.splitlines())) <= 80
    examples = re.findall(r"^  isa-plugins (.*)", text, re.M)
    assert {parser().parse_args(shlex.split(line)).command for line in examples} == {command}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_flag_has_help_in_one_named_group(command):
    assert not {"options", "positional arguments"} & set(groups(command))
    grouped = [action for actions in groups(command).values() for action in actions]
    assert sorted(flags(grouped)) == sorted(flags(COMMANDS[command]._actions))
    assert all(action.help for action in grouped)


def test_the_common_flags_come_first():
    assert flags(next(iter(groups("run").values()))) == COMMON


def test_the_manual_has_the_same_groups():
    page = (Path(__file__).parents[2] / "docs/command.md").read_text(encoding="utf-8")
    common = re.findall(r"^\| (`-.*?) \|", page.partition("\n## ")[0], re.M)
    listed = {"common options": re.findall(r"`(.*?)`", " ".join(common))}
    for title, cell in re.findall(r"^\| ([A-Z][^|]*) \| [^|]* \| (`-[^|]*) \|$", page, re.M):
        listed[title.lower()] = re.findall(r"`(.*?)`", cell)
    assert list(listed.items()) == [(title, flags(actions)) for title, actions in groups("run").items()]


def test_the_numbers_that_the_help_gives_as_defaults_are_true():
    """The help repeats them, because it must not import the package."""
    parameters = inspect.signature(isa.tl.isa).parameters
    stated = {
        action.dest: float(found.group(1))
        for action in COMMANDS["run"]._actions
        if action.dest in parameters and (found := re.search(r"default: ([\d.]+)", action.help))
    }
    assert len(stated) == 8
    assert stated == {name: parameters[name].default for name in stated}
