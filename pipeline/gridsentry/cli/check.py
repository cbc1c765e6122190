from gridsentry.cli.arguments import Json, SiteFolder

_MOST_SHOWN = 12


def check(site: SiteFolder, json: Json = False) -> None:
    """Validate a site, and report where its meters leave it exposed."""
    from gridsentry.alerts.terminal import table
    from gridsentry.cli.output import print_json, results, say
    from gridsentry.errors import some_of
    from gridsentry.jobs import load_site
    from gridsentry.site.check import coverage, exposure, outline, outline_text
    from gridsentry.site.plan import Plan

    plan = Plan(load_site(site))
    meters = coverage(plan).sort_values("visible", kind="stable")
    blind, weak, unread = (
        meters[meters.status == status] for status in ("blind", "weak", "unread")
    )
    exposed = exposure(plan)
    if json:
        listed = {"blind": list(blind.id), "weak": list(weak.id), "unread": list(unread.id)}
        print_json({**outline(plan.site), **listed, **exposed})
        return
    fitted = "It is fitted." if plan.site.fit else "It has no fit yet."
    say(f"{site} is valid: {outline_text(plan.site)}. {fitted}")
    say(f"Detectors: {', '.join(plan.settings.detectors)}.")
    if len(unread):
        say(f"Not read by any detector: {', '.join(unread.id)}.")
    if not plan.scoring_lanes:
        return
    say(f"Blind meters, which nothing checks: {', '.join(blind.id) or 'none'}.")
    say(f"Weak meters, where most of an error hides in the estimate: {len(weak) or 'none'}.")
    rows = [
        (meter.id, meter.area, f"{meter.visible:.2%}", f"{meter.one_sigma_error:.3g} {meter.unit}")
        for meter in weak.head(_MOST_SHOWN).itertuples()
    ]
    if rows:
        results.print(table(["Weakest", "Area", "Share seen", "Error that shows as 1 sigma"], rows))
    say(f"Unobservable buses: {', '.join(map(str, exposed['unobservable_buses'])) or 'none'}.")
    twins = [" = ".join(group) for group in exposed["indistinguishable"]]
    say(f"Meters that cannot be told apart: {'; '.join(twins) or 'none'}.")
    cheapest = [
        (some_of(opening["buses"]), len(opening["meters"]), some_of(opening["meters"]))
        for opening in exposed["stealthy"]
    ]
    if cheapest:
        headers = ["Buses", "Meters needed", "Which"]
        results.print(table(headers, cheapest, "\nThe cheapest shifts that leave no residual"))
    say(f"Meters that would help most if added: {', '.join(exposed['add']) or 'none'}.")
