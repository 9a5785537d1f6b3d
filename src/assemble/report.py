"""Writes summary.tsv and report.html from the records of the samples."""
from html import escape
from string.templatelib import Interpolation, Template

from .runtime import escape_controls
from .stages import Record

SUMMARY_COLUMNS = ("sample", "status", "reads", "bases", "error_rate", "genome_size", "contigs", "circles",
                   "unassembled_fraction", "reason")
MAX_PLOTTED_CONTIGS, MAX_LISTED_CONTIGS, MAX_ALLELE_LENGTH = 11, 100, 20
PLOT_WIDTH, PLOT_HEIGHT = 300, 100
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1180px; margin: auto; padding: 24px 16px }
h2 { font-size: 18px; margin: 32px 0 8px; border-bottom: 1px solid #c9d0d8 }
h2, p, figcaption { overflow-wrap: anywhere }
.table { overflow-x: auto; margin: 12px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
td, th { padding: 3px 10px; text-align: right; vertical-align: top; border-bottom: 1px solid #e8ecf0 }
td { max-width: 24em; overflow-wrap: break-word }
td:first-child, th:first-child { text-align: left; padding-left: 0 }
.failed { color: #b3261e }
.plots { display: grid; gap: 16px 24px; grid-template-columns: repeat(auto-fill, minmax(min(100%, 320px), 1fr)) }
figure { margin: 0; break-inside: avoid }
figcaption, footer { font-size: 13px; color: #525e6d }
svg { width: 100%; font-size: 11px; fill: #38424f }
.depth { fill: #3b78b5 } .lengths { fill: #7a8796 } .axis { fill: none; stroke: #38424f }
"""


class Markup(str):
    """HTML that needs no escaping."""


def render(template: Template) -> Markup:
    """Escape every interpolated value that is not Markup. The items of a list are concatenated."""

    def render_value(value: object, format_spec: str) -> str:
        if isinstance(value, list):
            return "".join(render_value(item, format_spec) for item in value)
        return value if isinstance(value, Markup) else escape(format(value, format_spec))

    return Markup("".join(render_value(part.value, part.format_spec) if isinstance(part, Interpolation) else part
                          for part in template))


def get_summary_row(name: str, record: Record) -> Record:
    """Return the values of SUMMARY_COLUMNS that are known."""
    row = record | {"sample": escape_controls(name), "status": "failed" if "reason" in record else "ok"}
    if "contigs" in record:
        row |= {"contigs": len(record["contigs"]), "circles": sum(item["is_circular"] for item in record["contigs"])}
    return {column: row[column] for column in SUMMARY_COLUMNS if column in row}


def format_summary(records: dict[str, Record]) -> str:
    lines = ["\t".join(SUMMARY_COLUMNS)]
    for name, record in records.items():
        values = (get_summary_row(name, record).get(column, "-") for column in SUMMARY_COLUMNS)
        lines.append("\t".join(f"{value:.4f}" if isinstance(value, float) else str(value) for value in values))
    return "\n".join(lines) + "\n"


def render_table(header: list[str], rows: list[list[object]]) -> Markup:
    def render_cell(value: object) -> Markup:
        return render(t"<td>{value:,}</td>" if isinstance(value, int) else t"<td>{value}</td>")

    body = [render(t"<tr>{list(map(render_cell, row))}</tr>\n") for row in rows]
    headings = [render(t"<th>{name}</th>") for name in header]
    return render(t'<div class="table"><table><tr>{headings}</tr>{body}</table></div>')


def render_plot(caption: str, style: str, values: list[int], x_max: int, x_label: str) -> Markup:
    y_max, step = max(1, *values), PLOT_WIDTH / len(values)
    outline = "".join(f"V{PLOT_HEIGHT * (1 - value / y_max):.0f}H{step * index:.0f}"
                      for index, value in enumerate(values, 1))
    y_label = f"{y_max:,}" if y_max < 100_000 else f"{y_max / 1e6:.2f}M"
    return render(t"""<figure><figcaption>{caption}</figcaption><svg viewBox="-50 -8 356 128" role="img"
aria-label="{caption}"><path class="{style}" d="M0 {PLOT_HEIGHT}{outline}V{PLOT_HEIGHT}Z"/>
<path class="axis" d="M0 0V{PLOT_HEIGHT}H{PLOT_WIDTH}"/><text x="-4" y="4" text-anchor="end">{y_label}</text>
<g transform="translate(0 {PLOT_HEIGHT + 14})"><text>0</text>
<text x="{PLOT_WIDTH // 2}" text-anchor="middle">{x_label}</text>
<text x="{PLOT_WIDTH}" text-anchor="end">{x_max:,}</text></g></svg></figure>""")


def render_differences(record: Record) -> Markup:
    rows = [[*row[:-2], *(bases if len(bases) <= MAX_ALLELE_LENGTH else f"{len(bases):,} bases" for bases in row[-2:])]
            for row in record["differences"]]
    header = ["Contig", "Start", "Reference", "Reference start", "Strand", "Difference", "Reference allele",
              "Contig allele"]
    return render(t"""<p>Comparison with the reference ({len(rows)} of {record["difference_row_count"]:,} rows of
differences.tsv; positions are zero-based):</p>{render_table(header, rows)}""")


def render_sample(index: int, name: str, record: Record) -> Markup:
    contigs = record.get("contigs", [])
    plots = [render_plot(f"Depth of {item['name']}", "depth", item["depths"], item["length"], "position")
             for item in contigs[:MAX_PLOTTED_CONTIGS]]
    if "histogram" in record:
        plots.append(render_plot("Bases by read length", "lengths", record["histogram"],
                                 record["bin_width"] * len(record["histogram"]), "read length"))
    if "reason" in record:
        parts = [render(t'<p class="failed">{record["reason"]}</p>')]
    else:
        rows = [[item["name"], item["length"], f"{item['depth']:,.1f}", "circular" if item["is_circular"] else "linear",
                 *(item["site_counts"].get(kind, 0) for kind in ("low_depth", "minority_allele", "rearrangement"))]
                for item in contigs[:MAX_LISTED_CONTIGS]]
        header = ["Contig", "Length", "Depth", "Topology", "Low-depth intervals", "Minority alleles", "Rearrangements"]
        parts = [render(t"<p>Route: {record['route']}. Showing {len(rows)} of {len(contigs):,} contigs.</p>"),
                 render_table(header, rows), *([render_differences(record)] if "differences" in record else [])]
    return render(t'<h2 id="sample{index}">{escape_controls(name)}</h2>{parts}<div class="plots">{plots}</div>\n')


def format_report(records: dict[str, Record], version: str) -> str:
    rows: list[list[object]] = []
    for index, (name, record) in enumerate(records.items()):
        row = get_summary_row(name, record)
        values = (row.get(column, "") for column in SUMMARY_COLUMNS[2:-1])
        rows.append([render(t'<a href="#sample{index}">{row["sample"]}</a>'),
                     render(t'<span class="{row["status"]}" title="{row.get("reason", "")}">{row["status"]}</span>'),
                     *(f"{value:.1%}" if isinstance(value, float) else value for value in values)])
    header = ["Sample", "Status", "Reads", "Bases", "Error rate", "Estimated genome size", "Contigs", "Circles",
              "Unassembled"]
    sections = [render_sample(index, *item) for index, item in enumerate(records.items())]
    return render(t"""<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Assembly report</title><style>{Markup(STYLE)}</style><h1>Assembly report</h1>
<p>{sum("reason" not in record for record in records.values())} of {len(records)} samples were assembled.</p>
{render_table(header, rows)}{sections}<footer><p>minjoin {version}</p></footer></html>\n""")
