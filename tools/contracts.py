"""An import-linter contract that holds for every package, present or future."""

from importlinter import Contract, ContractCheck, output


class Interfaces(Contract):
    """A module whose name starts with an underscore is imported only from within its package."""

    def check(self, graph, verbose):
        trespasses = []
        for module in sorted(graph.modules):
            package, _, name = module.rpartition(".")
            if name.startswith("_"):
                for importer in sorted(graph.find_modules_that_directly_import(module)):
                    if not f"{importer}.".startswith(f"{package}."):
                        trespasses.append(f"{importer} imports {module}; import it from {package}.")
        return ContractCheck(kept=not trespasses, metadata={"trespasses": trespasses})

    def render_broken_contract(self, check):
        for trespass in check.metadata["trespasses"]:
            output.print_error(trespass, bold=False)
