import { createServer } from 'node:http';

const port = Number(process.env.PORT ?? 3000);

const server = createServer((request, response) => {
  console.log(request.method, request.url);
  response.setHeader('content-type', 'text/plain; charset=utf-8');
  response.end(`Your app is live, on Node ${process.versions.node}. Edit server.js, commit, and push.\n`);
});

server.listen(port, () => console.log(`Listening on port ${port}`));

// This comes when another release has taken over. Finish any work of your own here.
process.on('SIGTERM', () => server.close());
