"""A contract for the import linter: no module imports itself by way of others.

The linter's own `acyclic_siblings` takes each package as one node. So it also refuses two packages
whose modules import one another in no circle.
"""

import networkx as nx
from importlinter import Contract, ContractCheck, fields, output


class AcyclicModules(Contract):
    """Every import counts, also one inside a function or under `TYPE_CHECKING`."""

    ignored_imports = fields.SetField(subfield=fields.ImportExpressionField(), required=False)

    def check(self, graph, verbose):
        for expression in self.ignored_imports or ():
            matches = graph.find_matching_direct_imports(import_expression=str(expression))
            if not matches:
                raise ValueError(f"No import matches {expression}. Stop ignoring it.")
            for match in matches:
                graph.remove_import(**match)
        imports = nx.DiGraph(
            {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
        )
        groups = [group for group in nx.strongly_connected_components(imports) if len(group) > 1]
        cycles = [[edge[0] for edge in nx.find_cycle(imports.subgraph(one))] for one in groups]
        return ContractCheck(kept=not cycles, metadata={"cycles": cycles})

    def render_broken_contract(self, check):
        for cycle in check.metadata["cycles"]:
            output.print_error(" -> ".join([*cycle, cycle[0]]))
