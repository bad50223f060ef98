"""Deliver a message through Apprise. A channel's URL holds its password, so no error shows it."""

import logging
import re

import apprise

from mpcd.errors import InputError
from mpcd.reports.notices.messages import Message
from mpcd.reports.notices.notifier import NotDelivered
from mpcd.secrets import secret, variable_of
from mpcd.site.records import Notify


class AppriseChannel:
    def __init__(self, channel: Notify) -> None:
        # Apprise's own messages quote parts of URLs.
        logging.getLogger("apprise").handlers = [logging.NullHandler()]
        logging.getLogger("apprise").propagate = False
        self._name, key = channel.name, f"notify-{channel.name}"
        where = f"{variable_of(key)} or the credential {key}"
        if not (url := (secret(key) or "").strip()):
            raise InputError(f"notify '{channel.name}' has no URL. Put it in {where}.")
        # Without an image, no message makes its reader fetch anything from a third party.
        asset = apprise.AppriseAsset(
            app_id="mpcd", app_desc="mpcd", app_url="", image_url_mask="", image_url_logo=""
        )
        self._service = apprise.Apprise(asset=asset)
        if not self._service.add(url):
            raise InputError(
                f"notify '{channel.name}': Apprise cannot use the URL in {where}. It looks like "
                "mailtos://USER:PASSWORD@HOST?to=ADDRESS or jsons://HOST/PATH."
            )
        if len(self._service) > 1:  # One that failed would make the others repeat themselves.
            raise InputError(f"notify '{channel.name}': give each URL a [[notify]] of its own.")

    def send(self, message: Message) -> None:
        title = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", message.title)
        if not self._service.notify(
            message.body, title, message.tone, body_format=apprise.NotifyFormat.TEXT
        ):
            raise NotDelivered(
                f"notify '{self._name}': the service did not take the message. Check that it can "
                "be reached from this host, and the address and password in the URL."
            )
