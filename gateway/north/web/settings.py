"""The `web` keys of a site file."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import StringConstraints

from gateway.mapping.rules import NorthRules, Objection
from gateway.mapping.settings import Endpoint, Listen, Settings, SiteFile
from gateway.mapping.site import Site


class WebSettings(Settings):
    listen: Listen = Endpoint("127.0.0.1", 8080)
    writes: bool = False
    """Lets operators and engineers write tags, call actions and acknowledge alarms."""
    commissioning: bool = False
    """Lets users with the role engineer scan lines, and change the site file's lines, devices and tags."""
    maintenance: bool = False
    """Lets maintenance commands go through the gateway. With `writes`, operators can change all that they offer."""
    certificate: SiteFile | None = None
    """A certificate chain in PEM. With it, the console is served over TLS only."""
    key: SiteFile | None = None
    """The certificate's private key, unless it is in `certificate`."""
    allow_insecure: bool = False
    """Takes passwords over plain HTTP although `listen` is not loopback."""
    hostnames: tuple[Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._-]{1,253}$")], ...] = ()
    """More names by which browsers reach the gateway. Its addresses and its own host name need no mention."""


def _review(site: Site) -> Iterator[Objection]:
    for settings in site.northbounds.get("web", ()):
        if isinstance(settings, WebSettings):
            yield from _objections(settings, site)


def _objections(settings: WebSettings, site: Site) -> Iterator[Objection]:
    if settings.key and not settings.certificate:
        yield Objection("a key needs its certificate. Add `certificate`.", key="key")
    if settings.commissioning and not any(user.role == "engineer" for user in site.users):
        message = "nobody can commission: no user has `role: engineer`. Add one (`oldwire password`)."
        yield Objection(message, key="commissioning", warning=True)
    if settings.listen.is_loopback:
        return
    if not site.users:
        message = "off loopback the console needs a sign-in, and the site has no users. Add one (`oldwire password`)."
        yield Objection(message, key="listen")
    if not settings.certificate and not settings.allow_insecure:
        message = (
            "passwords would cross the network unencrypted. Add `certificate` and `key`, or `allow_insecure: true`."
        )
        yield Objection(message, key="listen")


RULES = NorthRules(WebSettings, review=_review)
