"""Signs that the files in a folder are not the table that was meant."""

from collections.abc import Collection, Iterator, Sequence
from urllib.parse import unquote

from grabp_dist._core.errors import InputError
from grabp_dist._formats.contents import counted
from grabp_dist._formats.tables.parquet.files import Listing, footer
from grabp_dist._formats.text.decoding import quoted


def doubts_about(listing: Listing, variables: Collection[str]) -> Iterator[str]:
    if listing.strays:
        yield f"Ignored what is not Parquet in the folder: {_some(listing.strays)}."
    if listed := _listed_parts(listing):
        found = [file.path[len(listing.root) + 1 :] for file in listing.files]
        unlisted = [
            path
            for path, file in zip(found, listing.files, strict=True)
            if path not in listed and footer(file).num_rows
        ]
        if unlisted:
            yield (
                f"Read what _metadata does not list: {_some(unlisted)};"
                " if that is left from an earlier write, delete it."
            )
        if missing := sorted(listed.difference(found)):
            yield f"By the list in _metadata, rows may be missing: {_some(missing)}."
    for folder in listing.root.split("/"):
        key, is_pair, _ = unquote(folder).partition("=")
        if is_pair and key in variables:
            yield f"Took {quoted(key)} as a variable, though it names the folder {quoted(folder)}."


def _listed_parts(listing: Listing) -> set[str]:
    if listing.summary is None:
        return set()
    try:
        with listing.summary.reading():
            summary = footer(listing.summary)
            groups = map(summary.row_group, range(summary.num_row_groups))
            return {group.column(0).file_path for group in groups if group.num_rows} - {""}
    except InputError:
        return set()  # the parts are whole without it


def _some(paths: Sequence[str]) -> str:
    return f"{counted(len(paths), 'file')}, such as {quoted(paths[0])}"
