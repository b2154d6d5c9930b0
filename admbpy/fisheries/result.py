"""The result of a fisheries method, which knows its figures."""

from typing import Any

from admbpy.results import result


class Result(result.Result):
    def _drawings(self) -> dict[str, Any]:
        from admbpy.fisheries.figures import assessment, tagging

        return (tagging.BY_KIND | assessment.BY_KIND).get(self.kind, {})
