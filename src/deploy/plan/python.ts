import { contentLines } from '../../lib/text/strings.js';
import type { Project } from './project.js';
import type { Toolchain } from './toolchain.js';

const COMMON_ENTRY_POINTS = ['main.py', 'app.py', 'server.py', 'wsgi.py'];

/**
 * The script that creates the virtual environment and installs the requirements. Installing pip into the environment
 * would take seconds, so `.venv/bin/pip` is a wrapper that calls the image's pip.
 */
const INSTALL_SCRIPT = `python3 -m venv --without-pip .venv
printf '#!/bin/sh\\nexec /usr/bin/python3 -m pip --python /app/.venv/bin/python "$@"\\n' >.venv/bin/pip
chmod +x .venv/bin/pip
.venv/bin/pip install --disable-pip-version-check --progress-bar off -r requirements.txt`;

async function detectStartCommand(project: Project, requires: (name: string) => boolean): Promise<string | undefined> {
  const entries = COMMON_ENTRY_POINTS.filter((name) => project.has(name));
  for (const entry of entries) {
    const [, variable, framework] =
      /^(\w+)\s*(?::\s*\w+\s*)?=\s*(?:\w+\.)?(Flask|FastAPI)\(/m.exec((await project.readText(entry)) ?? '') ?? [];
    const target = `${entry.replace('.py', '')}:${variable}`;
    if (framework === 'FastAPI') return `uvicorn ${target} --port $PORT`;
    if (framework) return requires('gunicorn') ? `gunicorn ${target}` : `flask --app ${target} run --port $PORT`;
  }
  const [, django] =
    /DJANGO_SETTINGS_MODULE["'],\s*["'](\w+)\./.exec((await project.readText('manage.py')) ?? '') ?? [];
  if (django && requires('gunicorn')) return `gunicorn ${django}.wsgi`;
  return entries[0] && `python ${entries[0]}`;
}

/** Detects a Python project from its requirements.txt, and works out how to install, build and start it. */
export async function detectPython(project: Project): Promise<Toolchain | undefined> {
  const text = await project.readText('requirements.txt');
  if (text === undefined) return undefined;
  const lines = Array.from(contentLines(text), (line) => line.text);
  const requires = (name: string): boolean => lines.some((line) => line.toLowerCase().startsWith(name));
  const referencesOtherFiles = lines.some((line) => /^(-[rce]|--(req|con|edi)|[./])|file:/.test(line));
  const cache = referencesOtherFiles || project.hasFolder('.venv') ? undefined : { folder: '.venv', key: text };
  const isSite = project.has('mkdocs.yml') && requires('mkdocs');
  return {
    name: 'Python with pip',
    install:
      lines.length > 0
        ? { title: 'pip install -r requirements.txt', script: `rm -rf .venv\n${INSTALL_SCRIPT}`, cache }
        : undefined,
    build: isSite ? 'mkdocs build' : undefined,
    start: isSite ? undefined : await detectStartCommand(project, requires),
    buildVariables: { PIP_CACHE_DIR: '/cache/pip' },
  };
}
