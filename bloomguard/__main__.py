from bloomguard._cli import main

main(prog_name="bloomguard")
