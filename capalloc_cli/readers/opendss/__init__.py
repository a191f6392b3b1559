"""OpenDSS circuits.

script       follows a script through its files, and spells each line out in the `language`
screening    keeps what is safe and bears on the power flow, as commands for the engine
survey       asks the engine what it built
circuit      makes the Circuit of that, with its `topology`
study        makes the Study, which may follow the circuit's load shapes
"""
