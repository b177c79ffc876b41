"""The paper's schemes, in which the user echoes its pilots."""
