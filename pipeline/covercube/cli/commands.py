"""Each command calls its function in the Python interface, and prints the result."""

import re
from argparse import Namespace
from typing import Any

import covercube as cc
from covercube.cli.pairs import read_pairs, read_queue_options
from covercube.errors import InputError, notify


def _study(options: Namespace) -> "cc.Study":
    changes = read_pairs(options.set, "--set")
    return cc.Study.load(
        options.study,
        changes | ({} if options.replications is None else {"replications": options.replications}),
    )


def _cluster(options: Namespace) -> dict[str, Any]:
    is_audit = options.command == "audit"
    keywords = read_queue_options(options.cluster_option)
    if options.slurm is not None:
        if options.jobs is not None:
            raise InputError("--slurm and --jobs each give the number of jobs. Drop --jobs.")
        return {"slurm": {"jobs": options.slurm, **keywords}}
    if options.job_queue is not None:
        queue = {"job_queue" if is_audit else "cluster": options.job_queue}
        return {**queue, "jobs": options.jobs, "cluster_options": keywords}
    if keywords or options.jobs is not None:
        way = "--job-queue slurm: an audit's --cluster is a column of the data" if is_audit else "--cluster slurm"
        raise InputError(f"--jobs, --cluster-option and --slurm-option need a job queue. Name one, as in {way}.")
    return {"workers": options.workers, "scheduler": options.scheduler}


def _question(options: Namespace) -> dict[str, Any]:
    methods = options.methods and [name.strip() for name in options.methods.split(",") if name.strip()]
    return {
        "methods": methods,
        **{
            key: getattr(options, key)
            for key in ("model", "data", "interest", "level", "seed", "ancillary", "law", "cluster", "weights")
        },
    }


def do_run(options: Namespace) -> int:
    from covercube.api.running import default_folder
    from covercube.reporting.cubes import is_estimator
    from covercube.reporting.formats import as_text
    from covercube.reporting.tables.catalogue import closing_table

    study = _study(options)
    folder = default_folder(study) if options.out is None else options.out
    cube = cc.run(
        study,
        folder,
        recompute=options.recompute,
        block_size=options.block_size,
        quiet=options.quiet,
        **_cluster(options),
    )
    print(as_text(closing_table(cube)), flush=True)
    if not options.quiet:
        notify(f"Results and coverage.png are in {folder}. For a full page: covercube report {folder}")
    if not (cube.get("marginal_answered_count", cube.answered_count).any() or is_estimator(cube).any()):
        notify("covercube: no method answered in any replication, so there is no coverage. See the notes above.")
        return 1
    return 0


def do_check(options: Namespace) -> None:
    print(cc.check(_study(options)))


def do_list(options: Namespace) -> None:
    sections = cc.available()
    width = max(len(name) for entries in sections.values() for name in entries)
    for kind, entries in sections.items():
        print(kind.capitalize(), *(f"  {name:<{width}}  {text}" for name, text in entries.items()), "", sep="\n")


def do_new(options: Namespace) -> None:
    path = cc.new(options.name, options.source)
    print(f"Wrote {path}. Edit it, then: covercube run {path}")


def do_show(options: Namespace) -> None:
    from covercube.api.output import table_parts

    wide = (options.rows, options.columns, options.measures)
    for part in table_parts(options.folder, options.format, options.table, options.level, *wide):
        print(part)


def do_report(options: Namespace) -> None:
    print(cc.report(options.folder, options.out))


def do_recondition(options: Namespace) -> None:
    from covercube.reporting.formats import as_text
    from covercube.reporting.tables.catalogue import closing_table

    cube = cc.recondition(
        options.folder, options.by, edges=options.edges, name=options.name, study=options.study, **_cluster(options)
    )
    folder = f"{options.folder.rstrip('/')}/given/{cube.attrs['reconditioned']}"
    print(as_text(closing_table(cube)), flush=True)
    notify(f"Results and coverage.png are in {folder}. For a full page: covercube report {folder}")


def do_status(options: Namespace) -> None:
    print(cc.status(options.folder))


def do_verify(options: Namespace) -> int:
    damaged = cc.verify(options.folder)
    for key in damaged:
        print(f"damaged or missing: {key}")
    if options.repair:
        remaining = cc.verify(options.folder, repair=True, study=options.study, **_cluster(options))
        if damaged:
            print(f"{len(remaining):,} files could not be repaired." if remaining else "Repaired. Every file is sound.")
            return int(bool(remaining))
    print(f"To compute them again: covercube verify {options.folder} --repair" if damaged else "Every file is sound.")
    return int(bool(damaged))


def do_replay(options: Namespace) -> None:
    print(
        cc.replay(
            options.folder,
            read_pairs(filter(None, re.split(r",(?=\s*\w+\s*=)", options.at.rstrip(","))), "--at"),
            options.replication,
            study=options.study,
        )
    )


def do_infer(options: Namespace) -> None:
    result = cc.infer(**_question(options), null=options.null)
    if options.plot:
        from covercube.reporting.plots.canvas import save

        save(lambda: cc.plot.p_value_function(result), options.plot)
    if options.json:
        parts = result.values() if isinstance(result, dict) else [result]
        for note in dict.fromkeys(note for part in parts for note in part.notes):
            notify(note)
    print(result.to_json() if options.json else result)


def do_audit(options: Namespace) -> None:
    result = cc.audit(
        **_question(options),
        replications=options.replications,
        out=options.out,
        recompute=options.recompute,
        quiet=options.quiet,
        **_cluster(options),
    )
    print(result.to_json() if options.json else result)


def do_reproduce(options: Namespace) -> None:
    for page in cc.reproduce(options.paper, options.out, quick=options.quick, **_cluster(options)):
        print(page)
