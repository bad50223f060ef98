"""`mpcd certificate`."""

from typing import Annotated

import typer

from mpcd.cli.options import Overrides, SitePath
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(certificate)


def certificate(
    path: SitePath,
    overrides: Overrides = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    renew: Annotated[
        bool, typer.Option("--renew", help="Replace the certificate, and keep the old as .old.")
    ] = False,
) -> None:
    """Make the certificate and key with which mpcd signs and encrypts OPC UA.

    --renew keeps the key, unless you delete it first. mpcd presents the new certificate at its next
    connection, so have the server trust it at once.
    """
    from mpcd.secrets import secret
    from mpcd.site.load import load_site
    from mpcd_adapters.opcua import certificates
    from mpcd_adapters.opcua.security import KEY_PASSWORD

    site = load_site(path, overrides)
    names = site.opcua.certificate or "pki/mpcd.der", site.opcua.private_key or "pki/mpcd.key"
    public, private = map(site.resolve, names)
    if public == private:
        raise InputError(f"{path}: opcua: give certificate and private_key a file each.")
    if public.exists() and not renew:
        raise InputError(f"{public} exists, and a server may trust it. To replace it, add --renew.")

    # The key is kept, so that only one file changes and the pair always matches.
    key = certificates.read_key(private, secret(KEY_PASSWORD)) if private.exists() else None
    identity = certificates.new_identity(site.name, days, key)
    if key is None:
        certificates.save_key(identity, private, secret(KEY_PASSWORD))
    certificates.save_certificate(identity.certificate, public)

    typer.echo(f"Certificate  {public}")
    typer.echo(f"Private key  {private}{' (kept)' if key else ''}")
    typer.echo(f"URI          {identity.uri}")
    typer.echo(f"Thumbprint   {certificates.thumbprint(identity.certificate)}")
    typer.echo(f"Expires      {identity.certificate.not_valid_after_utc:%Y-%m-%d}")
    typer.echo("\nAdd the certificate to the server's trusted clients.")
    if site.opcua.certificate is None:
        typer.echo(f"Copy the server's certificate here, and add to [opcua] in {path}:\n")
        typer.echo(f'certificate = "{names[0]}"\nprivate_key = "{names[1]}"')
        typer.echo('server_certificate = "pki/server.der"')
