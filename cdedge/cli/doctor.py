import click

from cdedge.cli.console import json_option, print_json, print_table


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Report what this machine can run, and how to fix the rest.

    Exits 1 if something is broken. A part that is only absent, such as a GPU, is not.
    """
    from dataclasses import asdict

    from cdedge.diagnostics.doctor import examine

    findings = examine()
    healthy = all(finding.status != "broken" for finding in findings)
    if as_json:
        print_json({"ok": healthy, "checks": [asdict(finding) for finding in findings]})
    else:
        print_table(("check", "status", "detail"), ((f.name, f.status, f.detail) for f in findings))
    if not healthy:
        raise SystemExit(1)
