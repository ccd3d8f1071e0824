"""One result that is no study's, stored under the names of a study's dataset, without sweep dimensions."""

import uuid
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files.atomic import replacing, writing
from parvarpro.files.checksums import checksum
from parvarpro.outer.result import Result
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank
from parvarpro.study.settings import OutputSettings, table_of
from parvarpro.study.spec.definition import Study
from parvarpro.study.store import journal
from parvarpro.study.store.dataset_writer import write_dataset
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.provenance import describe_run


def write_single_result(
    path: Path, source: Path, settings: dict[str, Any], backend: str, result: Result, data: np.ndarray, group: Group
) -> None:
    """`data` and the result's x are this rank's rows."""
    assert result._problem is not None
    output = OutputSettings(solution=True, uncertainty=True)
    facts = {
        "message": result.message,
        "traceback": "",
        "schedule_used": result.schedule,
        "parameters": list(result.parameter_names),
        "noise_estimate": result.noise_estimate,
        "y_std": result.y_std.tolist(),
        "arrays": dict.fromkeys(("x", "b"), result._problem.x_axes),
    }
    stream = stream_to_first_rank(group, [result.x, data])
    scratch = path.with_name(f"partial-{uuid.uuid4().hex}")
    with group.agreeing():
        try:
            if group.rank == 0:
                fixed = {key: value for key, value in settings.items() if table_of(key)} | {"data": str(source)}
                study = Study(source.name, Path(), "", [], fixed, [], output, checksums={str(source): checksum(source)})
                manifest, status = Manifest(study, study.case_ids()), journal.STATUSES.index(result.status)
                record = journal.Record(
                    manifest.case_ids[0], status, output.flags, result.wall_seconds, facts, np.array(result._rows)
                )
                with writing(path), replacing(path, path.parent) as temporary:
                    with closing(journal.JournalWriter(scratch)) as writer:
                        writer.append(record, stream)
                    run = describe_run(uuid.uuid4().hex[:12], backend, group.size, group.size)
                    write_dataset(temporary, manifest, list(journal.scan(scratch, verify=False)), [run])
        finally:
            drain(stream)
            scratch.unlink(missing_ok=True)
