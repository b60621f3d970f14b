"""The second-order correction of an energy, from its slopes along all single and double excitations."""
