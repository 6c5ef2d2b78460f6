"""`gpu-afem reproduce`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gpu_afem.cli.report import Report
from gpu_afem.errors import unknown_name
from gpu_afem.io.output import check_folder, replacing
from gpu_afem.studies.comparison import HEADER
from gpu_afem.studies.experiments import EXPERIMENTS, QUICK


def reproduce(
    name: Annotated[str, Argument(help=f"all, or one of: {', '.join(EXPERIMENTS)}.")] = "all",
    published: Annotated[
        bool, Option("--published", help="At full size, which takes an hour.")
    ] = False,
    out: Annotated[Path, Option(help="A folder for each one's table and figure.")] = Path("out"),
    force: Annotated[bool, Option("--force", help="Overwrite those files.")] = False,
) -> None:
    """Run published experiments, and show our values beside theirs."""
    from matplotlib.figure import Figure

    if name not in ("all", *EXPERIMENTS):
        raise unknown_name("experiment", name, ("all", *EXPERIMENTS))
    names, report = list(EXPERIMENTS) if name == "all" else [name], Report()
    check_folder(out, [n + ending for n in names for ending in (".md", ".png")], force)
    with report.live():
        for name in names:
            figure, title = (
                Figure(figsize=(11, 4.4), layout="constrained"),
                EXPERIMENTS[name].__doc__,
            )
            lines = [f"## {name}", "", f"{title}", "", *HEADER]
            report.say("\n".join(lines))
            report.doing(name)
            for row in EXPERIMENTS[name](figure.subplots(1, 2), 1.0 if published else QUICK):
                lines.append(str(row))
                report.say(lines[-1])
            figure.suptitle(f"{title}")
            for axes in figure.axes:
                if labels := axes.get_legend_handles_labels()[1]:
                    is_long = len(labels) > 10
                    place: Any = (
                        {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if is_long else {}
                    )
                    axes.legend(fontsize="x-small" if is_long else "small", **place)
            with replacing(out / f"{name}.png") as draft:
                figure.savefig(draft, dpi=80)
            with replacing(out / f"{name}.md") as draft:
                draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
            report.say("")
