from grabp_dist._formats.input_file import InputFile
from grabp_dist._io.load import Arguments
from grabp_dist._io.stream import RowStream


def stream_rows(path, memory, scratch=None, **arguments):
    return RowStream(InputFile(path, memory), Arguments(**arguments), memory, scratch)
