"""The alarms, the metrics and the alert rules."""

import ast
import inspect
from importlib.resources import files

import yaml

from mpcd.console.metrics import METRICS
from mpcd.records import alarms
from mpcd.records.operation.responses import response_to, urgency
from tests.docs.reference.source import docstrings_under_names, header, quoted, row


def alarm_lines():
    meanings = docstrings_under_names(ast.parse(inspect.getsource(alarms)).body)
    codes = {code: name for name, code in vars(alarms).items() if code == name.lower()}
    yield "`high` means that customers may be short, so act now. `medium` means within the shift,"
    yield "and `low` within a working day. See also [answering alarms](../alarms.md)."
    yield header("Code", "Priority", "Meaning", "What to do")
    for code in sorted(codes, key=urgency):
        response = response_to(code)
        meaning = f"**{response.title}.** {meanings[codes[code]]}"
        action = response.action + " It cannot be shelved." * (not response.may_shelve)
        yield row(f"`{code}`", response.priority, meaning, action)


def metric_lines():
    yield "The console's `/metrics` covers every site in the log. All metrics are gauges, and all"
    yield "but the first have the label `site`. [Monitoring](../monitoring.md) sets up a scrape."
    yield header("Metric", "Labels", "Meaning")
    yield row("`mpcd_log_up`", "", "Whether the run log can be read")
    for name, (meaning, *labels) in METRICS.items():
        yield row(f"`mpcd_{name}`", quoted(labels), meaning)
    yield "\n## Alerts\n\n`deploy/alerts.yml` has these example rules."
    yield header("Alert", "Severity", "After", "Fires on")
    (group,) = yaml.safe_load((files("mpcd_config") / "service/alerts.yml").read_text())["groups"]
    for rule in group["rules"]:
        wait = rule.get("for", "At once")
        yield row(f"`{rule['alert']}`", rule["labels"]["severity"], wait, f"`{rule['expr']}`")
