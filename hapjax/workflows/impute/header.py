"""The header of an imputed file."""

from collections.abc import Sequence

from hapjax.io import dosages, headers
from hapjax.io.records import encode
from hapjax.study.contigs import MatchedContig
from hapjax.study.opening import Study
from hapjax.workflows.impute import target_only


def last_position(matched: MatchedContig) -> int:
    """No record that is written on a contig lies past this."""
    panel_end = 0 if matched.contig is None else matched.contig.pieces[-1].end
    return max(panel_end, int(matched.records.positions[-1]))


def _kept_filters(study: Study) -> list[bytes]:
    """The filters of the records that pass through."""
    columns = {
        matched.call_store.assessments[only.record][1]
        for matched in study.contigs
        for region in matched.regions
        for only in target_only.find(matched, region.start, region.end)
    }
    names = {name for column in columns for name in encode(column).split(b";")}
    return sorted(names - {b"PASS", b".", b""})


def _has_extents(matched: MatchedContig) -> bool:
    return bool(matched.records.extents or (matched.contig and matched.contig.has_extents))


def header_text(study: Study, fields: Sequence[str], *, has_phase_sets: bool) -> bytes:
    """It follows from the inputs alone, since a resumed run does not see every record."""
    declared = {headers.defined(line): line for line in study.target.header}
    ends = {encode(matched.name): last_position(matched) for matched in study.contigs}
    contigs = (declared.get((b"contig", name), headers.contig_line(name)) for name in ends)
    lines = [headers.FILE_FORMAT, headers.SOURCE, *headers.with_true_lengths(contigs, ends)]
    lines += [declared.get((b"FILTER", x), headers.filter_line(x)) for x in _kept_filters(study)]
    if any(map(_has_extents, study.contigs)):
        lines += [headers.definition("INFO", key, *x) for key, x in headers.EXTENT_FIELDS.items()]
    lines += dosages.definitions(fields)
    if has_phase_sets:
        lines.append(headers.definition("FORMAT", "PS", *headers.PHASE_FIELDS["PS"]))
    return headers.header_text(lines, study.target.samples)
