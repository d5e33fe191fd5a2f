"""`pgest check`."""

from pgest.cli import options
from pgest.cli.terminal import terminal


def check(
    spec: options.SpecFile,
    data: options.DataFile = None,
    overrides: options.Overrides = None,
    memory_limit: options.MemoryLimit = None,
    scratch: options.Scratch = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Validate a spec and its data, and print what would be fitted."""
    from pgest.analysis import Resources, plan
    from pgest.report.summary import plan_parts
    from pgest.spec.load import load_spec

    loaded = load_spec(spec, overrides or ())
    with terminal(as_json, quiet) as output:
        found = plan(loaded, data, Resources(memory_limit=memory_limit, scratch=scratch))
    output.show(found, lambda: plan_parts(found))
    output.warn(found["warnings"])
