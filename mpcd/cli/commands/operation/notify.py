"""`mpcd notify run|test`"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath
from mpcd.errors import InputError, suggestion

if TYPE_CHECKING:
    from mpcd.site.records import Notify
    from mpcd.site.schema import Site

_LAST_SEND_S = 30
"""How long a stop waits for a message that is on its way, so that it is not sent again."""


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Send alarms by mail, webhook, chat or pager.", no_args_is_help=True)
    group.command()(run)
    group.command("test")(send_test)
    app.add_typer(group, name="notify")


def run(site_path: SitePath, overrides: Overrides = None) -> None:
    """Watch the run log, and send each [[notify]] its alarms, until stopped.

    A new channel is told only of alarms that are open. More than three messages that are due
    together go as one. An alarm that comes back soon is told once more, and its end only when that
    is final.
    """
    import signal
    import threading
    import time

    import structlog

    from mpcd.cli import logging_setup
    from mpcd.reports.notices.notifier import ChannelNotifier
    from mpcd.runlog.address import address_of
    from mpcd.runlog.reader import LogReader
    from mpcd.site.load import load_site
    from mpcd_adapters.notify.channel import AppriseChannel

    site = load_site(site_path, overrides)
    logging_setup.configure()
    reader, stop = LogReader(address_of(site)), threading.Event()
    notifiers = [
        ChannelNotifier(site, channel, reader, AppriseChannel(channel).send)
        for channel in _channels(site, None)
    ]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    threads = [threading.Thread(target=one.run, args=(stop,), daemon=True) for one in notifiers]
    structlog.get_logger().info("Sending alarms", channels=[one.name for one in site.notify])
    for thread in threads:
        thread.start()
    stop.wait()
    deadline = time.monotonic() + _LAST_SEND_S
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))


def send_test(
    site_path: SitePath,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="One channel. Default: all.")
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Send a test message. Exits with 1 if a channel does not take it."""
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.reports.notices.messages import Message
    from mpcd.reports.notices.notifier import NotDelivered
    from mpcd.site.load import load_site
    from mpcd_adapters.notify.channel import AppriseChannel

    site = load_site(site_path, overrides)
    services = {channel.name: AppriseChannel(channel) for channel in _channels(site, name)}
    body = f"Nothing is wrong. Alarms will come this way, with a link to\n{site.console.link}/"
    results = []
    for channel, service in services.items():
        problem = None
        try:
            service.send(Message(f"Test of mpcd's notifications ({site.name})", body))
        except NotDelivered as error:
            problem = str(error)
        results.append({"name": channel, "sent": problem is None, "problem": problem})
        if not as_json:
            say(problem or f"notify '{channel}': sent.", "red" if problem else "")
    if as_json:
        print_json({"channels": results})
    if not all(result["sent"] for result in results):
        raise typer.Exit(1)


def _channels(site: Site, name: str | None) -> list[Notify]:
    if not site.notify:
        raise InputError(
            f'{site.path}: there is nobody to tell. Add [[notify]] with name = "duty".'
        )
    chosen = [channel for channel in site.notify if name in (None, channel.name)]
    if not chosen:
        names = [channel.name for channel in site.notify]
        remedy = suggestion(name or "", names, f"Choose from {', '.join(names)}.")
        raise InputError(f"{site.path}: no [[notify]] is called '{name}'. {remedy}")
    return chosen
