"""The rows as a Markdown table, and as a chart."""

from html import escape

from rows import Row

HEADING = "| Work | mcdata | Baseline | Target | Result |\n|---|---|---|---|---|"


def amount(value: float, unit: str) -> str:
    return (f"{value:,.0f} {unit}" if value >= 100 or value == int(value) else f"{value:.1f} {unit}").strip()


def line(row: Row) -> str:
    baseline = "" if row.baseline is None else f"{amount(row.baseline, row.unit)}, {row.baseline_name}"
    cells = [row.work, amount(row.figure, row.unit), baseline, "", f"{row.judged():.2f}×"]
    if row.target is not None:
        target = f"{row.target}×" if row.is_ratio else amount(row.target, row.unit)
        bound, verdict = "≥" if row.more_is_better else "≤", "met" if row.is_met() else "**missed**"
        cells[3:] = f"{bound} {target}", f"{cells[4]}, {verdict}" if row.is_ratio else verdict
    return f"| {' | '.join(cells)} |"


def chart(rows: list[Row]) -> str:
    """Each cost in CPU time that is compared with Kamailio's, as a pair of bars and a mark for the target."""
    shown = [row for row in rows if row.unit == "µs" and row.baseline_name == "Kamailio"]
    pairs = [(row, row.baseline, row.target) for row in shown if row.baseline and row.target]
    scale = 520 / max((max(row.figure, base * max(target, 1)) for row, base, target in pairs), default=1)
    height = 50 + 76 * len(pairs)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" font-family="sans-serif" '
        f'font-size="13"><rect width="720" height="{height}" fill="white"/>',
        '<text x="16" y="26" font-weight="bold">CPU time for each delivery. Red marks the target.</text>',
    ]
    for index, (row, base, target) in enumerate(pairs):
        top = 56 + 76 * index
        parts.append(f'<text x="16" y="{top}">{escape(row.work)}</text>')
        for y, name, value, colour in [
            (top + 8, "mcdata", row.figure, "#2166ac"),
            (top + 30, "Kamailio", base, "#999"),
        ]:
            parts.append(
                f'<text x="32" y="{y + 14}">{name}</text>'
                f'<rect x="100" y="{y}" width="{value * scale:.0f}" height="18" fill="{colour}"/>'
                f'<text x="704" y="{y + 14}" text-anchor="end">{amount(value, "µs")}</text>'
            )
        mark = 100 + base * target * scale
        parts.append(f'<rect x="{mark:.0f}" y="{top + 5}" width="2" height="24" fill="#b2182b"/>')
    return "\n".join([*parts, "</svg>\n"])
