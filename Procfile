web: node dist/cli/main.js serve
