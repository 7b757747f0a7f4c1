"""The programs that a GPU would get, compiled without one."""
