"""OpenDSS circuits.

script       follows a script through its `files`, and spells each line out in the `language`
screening    keeps what is safe and bears on the power flow, as commands for the engine
survey       asks the engine what it built
network      makes the Circuit of that, with its `topology` and the `remarks` on it
study        makes the Study
"""
