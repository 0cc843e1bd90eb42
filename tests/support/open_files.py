import psutil


def files_in_use(folder):
    """Those under `folder` that this process has open or mapped, which Windows cannot replace."""
    process = psutil.Process()
    paths = [each.path for each in (*process.open_files(), *process.memory_maps())]
    return sorted({path for path in paths if path.startswith(str(folder))})
