from agent.service_command import run_alone
from bob.service import command

run_alone(command)
